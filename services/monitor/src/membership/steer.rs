//! The leader's changes to the membership.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use openraft::ChangeMembers;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::plan::{Scene, Step};
use crate::ask::Reply;
use crate::monitor::{Monitor, lock};
use crate::peers::{Call, Round, Survey, answers};
use crate::raft::{LEADER_SILENCE, Membership, RaftId, id_text, is_majority};

const SETTLED_PAUSE: Duration = Duration::from_secs(1);
const BUSY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
pub(crate) enum RemovalError {
    #[error("there is no monitor {}; `shoal monitor ls` lists the monitors", id_text(*.0))]
    NoSuchMonitor(RaftId),
    #[error("this is the last monitor, and a cluster needs one; add another first")]
    Last,
    #[error(
        "only {up} of the other {rest} monitors would be up, which is no majority; start or \
         remove those that are down first"
    )]
    NoMajority { up: usize, rest: usize },
}

/// Runs for as long as this monitor is the leader.
pub(crate) async fn steer(monitor: &Monitor) {
    let (mut links, mut silent_since) = (monitor.peers.links(), BTreeMap::new());
    loop {
        let is_settled = take_step(monitor, &mut silent_since).await == Some(true);
        let _ = timeout(if is_settled { SETTLED_PAUSE } else { BUSY_PAUSE }, links.changed()).await;
    }
}

/// `None` if it must be asked again, here or of the next leader.
pub(crate) async fn remove(monitor: &Monitor, id: RaftId) -> Option<Reply> {
    let round = monitor.peers.survey_all().await;
    let _ = timeout(LEADER_SILENCE, hear_followers(monitor, &round)).await;
    let _steering = monitor.steering.lock().await;
    let membership = exact_membership(monitor).await?;
    let [voters] = membership.get_joint_config().as_slice() else { return None };
    if membership.get_node(&id).is_none() {
        return Some(match monitor.has_retired(id) {
            true => Reply::Monitors(monitor.views()),
            false => Reply::NotRemoved(RemovalError::NoSuchMonitor(id)),
        });
    }
    let rest = voters - &BTreeSet::from([id]);
    let is_up = |id| id == monitor.id || followers(monitor, &round).any(|it| it.id == id);
    if rest.is_empty() {
        return Some(Reply::NotRemoved(RemovalError::Last));
    }
    if !is_majority(&rest, is_up) {
        let (up, rest) = (rest.iter().filter(|&&id| is_up(id)).count(), rest.len());
        return Some(Reply::NotRemoved(RemovalError::NoMajority { up, rest }));
    }
    let step = if voters.contains(&id) { Step::SetVoters(rest) } else { Step::DropLearner(id) };
    carry_out(monitor, step, &round).await?;
    Some(Reply::Monitors(monitor.views()))
}

/// One whose disk hangs still answers a survey, but could not commit a change.
fn followers<'a>(monitor: &'a Monitor, round: &'a Round) -> impl Iterator<Item = &'a Survey> {
    answers(round).map(|(_, it)| it).filter(|it| monitor.contact.is_following(it.id))
}

/// A new leader has yet to hear some of the voters that answer.
async fn hear_followers(monitor: &Monitor, round: &Round) {
    let is_awaited = |id| {
        id != monitor.id
            && monitor.roster.borrow().has_vote(id)
            && !monitor.contact.is_following(id)
    };
    while answers(round).any(|(_, it)| is_awaited(it.id)) {
        sleep(BUSY_PAUSE).await;
    }
}

/// Says whether there is nothing to do or to wait for.
async fn take_step(
    monitor: &Monitor,
    silent_since: &mut BTreeMap<RaftId, Instant>,
) -> Option<bool> {
    let applied = monitor.raft_view(|view| view.last_applied);
    let round = monitor.peers.survey_all().await;
    let _steering = monitor.steering.lock().await;
    let Some(membership) = exact_membership(monitor).await else {
        // Silence counts only while there is a quorum to hear it.
        silent_since.clear();
        return None;
    };
    let answers_somewhere = |id, uuid| {
        id == monitor.id
            || answers(&round).any(|(_, it)| it.uuid == uuid || it.reaches.contains(&uuid))
    };
    *silent_since = (membership.nodes())
        .filter(|&(&id, member)| !answers_somewhere(id, member.uuid))
        .map(|(&id, _)| (id, silent_since.get(&id).copied().unwrap_or_else(Instant::now)))
        .collect();
    let matched = monitor.raft_view(|view| view.replication.clone())?;
    let retired = monitor.roster.borrow().retired.clone();
    let scene = Scene {
        lineage: monitor.lineage()?,
        membership: &membership,
        retired: &retired,
        round: &round,
        silent: silent_since.iter().map(|(&id, since)| (id, since.elapsed())).collect(),
        caught_up: (matched.into_iter())
            .filter(|&(id, matched)| matched >= applied && monitor.contact.is_following(id))
            .map(|(id, _)| id)
            .collect(),
    };
    let Some(step) = scene.next_step() else {
        return Some(membership.learner_ids().all(|id| silent_since.contains_key(&id)));
    };
    carry_out(monitor, step, &round).await.map(|()| false)
}

/// From Raft itself, since its metrics lag. `None` unless this monitor leads a quorum and has
/// applied that membership, and so knows everyone who is retired.
async fn exact_membership(monitor: &Monitor) -> Option<Membership> {
    lock(&monitor.leading).as_ref()?;
    let reading = monitor.raft.with_raft_state(|state| state.membership_state.effective().clone());
    let effective = reading.await.ok()?;
    let applied = monitor.raft_view(|view| view.last_applied);
    (*effective.log_id() <= applied).then(|| effective.membership().clone())
}

/// `None` if it may not have been committed.
async fn carry_out(monitor: &Monitor, step: Step, round: &Round) -> Option<()> {
    let change = match step {
        Step::Record(id, member) => ChangeMembers::SetNodes([(id, member)].into()),
        Step::DropLearner(id) => ChangeMembers::RemoveNodes([id].into()),
        Step::SetVoters(voters) if !voters.contains(&monitor.id) => {
            hand_over(monitor, &voters, round).await;
            return None;
        }
        Step::SetVoters(voters) => ChangeMembers::ReplaceAllVoters(voters),
    };
    monitor.raft.change_membership(change, false).await.ok()?;
    let members: Vec<_> = (monitor.views().iter())
        .map(|it| format!("{} at {} ({:?})", it.id, it.address, it.role))
        .collect();
    tracing::info!("the monitors are now {}", members.join(", "));
    Some(())
}

/// A leader never writes its own removal. If it crashed with that entry in its log alone,
/// openraft would not let it stand again, and it would refuse its vote to the shorter logs of
/// those that still need it.
async fn hand_over(monitor: &Monitor, heirs: &BTreeSet<RaftId>, round: &Round) {
    let heirs = followers(monitor, round).filter(|it| heirs.contains(&it.id));
    if let Some(heir) = heirs.max_by_key(|it| it.last_log) {
        tracing::info!(to = heir.address, "handing over the lead, in order to be removed");
        monitor.contact.stand_back();
        monitor.peers.send(heir.uuid, Call::Campaign);
        let mut role = monitor.raft.server_metrics();
        let deposed = role.wait_for(|role| role.current_leader != Some(monitor.id));
        let _ = timeout(LEADER_SILENCE, deposed).await;
    }
}

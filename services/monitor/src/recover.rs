//! The way back from lost quorum: one survivor's folder becomes a cluster of one monitor.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, anyhow, bail, ensure};
use futures_util::future::join_all;
use serde::Serialize;
use shoal_daemon::{DataFolder, Role};
use shoal_map::{ClusterId, Epoch};
use shoal_net::Dialer;
use uuid::Uuid;

use crate::peers::survey_once;
use crate::raft::{Disk, Dismissal, Group, Member, RaftId, Remains, found_group, id_of, id_text};

/// More epochs than can have been lost.
const LEAST_JUMP: u64 = 1_000_000;
const RAFT: &str = "raft";
const STAGED: &str = "raft.next-";

/// How far [`recover`] may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consent {
    /// It only says what the folder holds.
    Preview,
    Confirmed,
    /// Even if the folder knows that its cluster went on without it.
    EvenIfDismissed,
}

/// What [`recover`] found, and what it did.
#[derive(Clone, Debug, Serialize)]
pub struct Recovery {
    pub cluster: ClusterId,
    /// The newest that this monitor knows to be committed.
    pub epoch: Epoch,
    pub osds: usize,
    pub pools: Vec<String>,
    /// The last known addresses of the monitors that are given up.
    pub other_monitors: Vec<String>,
    /// How the cluster went on without this monitor, if the folder knows that it did.
    pub dismissal: Option<String>,
    /// The first epoch of the new history. `None` in a preview.
    pub new_epoch: Option<Epoch>,
    /// Where the old Raft folder is kept. `None` in a preview.
    pub kept: Option<PathBuf>,
}

/// Makes a stopped monitor the only one of its cluster. A crash leaves the folder either as it was
/// or recovered. Blocks on the disk.
pub async fn recover(data: &Path, consent: Consent, dialer: &Dialer) -> anyhow::Result<Recovery> {
    ensure!(
        data.join("identity.json").exists(),
        "{data:?} is not a monitor's data folder; give the --data of a monitor that survives"
    );
    let mut folder = DataFolder::open(data, Role::Monitor)?;
    let path = raft_folder(&folder)?;
    let disk = (Disk::open(&path, false))
        .with_context(|| format!("cannot recover from the Raft log in {path:?}"))?;
    let remains = Remains::read(disk, folder.id()).await?;
    let cluster = remains.state.cluster();
    let map = cluster.context("this monitor never joined a cluster; recover another")?.map();
    let (own, others): (Vec<_>, Vec<_>) =
        remains.membership.nodes().map(|(_, it)| it).partition(|it| it.uuid == folder.uuid());
    let mut recovery = Recovery {
        cluster: map.cluster(),
        epoch: map.epoch(),
        osds: map.osds().count(),
        pools: map.pools().map(|pool| pool.name.clone()).collect(),
        other_monitors: others.iter().map(|member| member.address.clone()).collect(),
        dismissal: remains.dismissal.map(describe),
        new_epoch: None,
        kept: None,
    };
    refuse_if_quorum(&recovery, remains.group, dialer).await?;
    match (consent, &recovery.dismissal) {
        (Consent::Preview, _) => return Ok(recovery),
        (Consent::Confirmed, Some(dismissal)) => bail!(
            "this monitor was {dismissal}, and recovering it would make its successors exit; use \
             one of them, or add --even-if-dismissed if all their folders are lost"
        ),
        _ => {}
    }

    let (epoch, uuid) = (first_epoch_after(map.epoch()), Uuid::new_v4());
    let state = remains.state.after_lost_quorum(epoch);
    let address = own.first().map(|member| member.address.clone()).unwrap_or_default();
    let id = id_of(uuid);
    remove_abandoned(data)?;
    let disk = Disk::open(&staged(data, id), true)?;
    found_group(disk, Group(epoch), (id, Member { uuid, address }), state).await?;
    File::open(staged(data, id))?.sync_all()?;
    File::open(data)?.sync_all()?;
    // This is the step that decides.
    folder.renew(uuid, id)?;
    raft_folder(&folder)?;
    (recovery.new_epoch, recovery.kept) = (Some(epoch), Some(kept(data, id)));
    Ok(recovery)
}

/// First finishes a recovery whose new identity is stored. Blocks on the disk.
pub(crate) fn raft_folder(folder: &DataFolder) -> anyhow::Result<PathBuf> {
    let (data, path) = (folder.path(), folder.path().join(RAFT));
    if let Some(id) = folder.id().filter(|&id| staged(data, id).exists()) {
        for (from, to) in [(&path, &kept(data, id)), (&staged(data, id), &path)] {
            if from.exists() {
                fs::rename(from, to).with_context(|| format!("cannot move {from:?} to {to:?}"))?;
                File::open(data)?.sync_all()?;
            }
        }
    }
    Ok(path)
}

/// Whether `epoch` is so far past `latest` that a recovery must lie between them.
pub(crate) fn is_of_later_history(epoch: Epoch, latest: Epoch) -> bool {
    epoch.0.saturating_sub(latest.0) > LEAST_JUMP / 2
}

fn describe(dismissal: Dismissal) -> String {
    match dismissal {
        Dismissal::Retired => "removed or replaced".to_owned(),
        Dismissal::Superseded(Group(epoch)) => format!("left out of the recovery at epoch {epoch}"),
    }
}

/// The clock in milliseconds outruns any cluster's epochs, so this also passes those of an earlier
/// recovery that this survivor never heard of. Chance keeps two apart if the clock is behind.
fn first_epoch_after(latest: Epoch) -> Epoch {
    let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64);
    Epoch(now.max(latest.0 + LEAST_JUMP + fastrand::u64(..LEAST_JUMP)))
}

async fn refuse_if_quorum(
    recovery: &Recovery,
    group: Option<Group>,
    dialer: &Dialer,
) -> anyhow::Result<()> {
    let surveys =
        recovery.other_monitors.iter().map(|at| survey_once(dialer, at, recovery.cluster));
    for (address, survey) in recovery.other_monitors.iter().zip(join_all(surveys).await) {
        let survey = survey.map_err(|why| {
            anyhow!("cannot tell whether the monitor at {address} has a quorum: {why}")
        })?;
        if survey.is_some_and(|it| it.is_in_touch && it.lineage.map(|it| it.group) >= group) {
            bail!(
                "the monitor at {address} has a quorum, so there is nothing to recover; start this \
                 monitor as it is, or with an empty data folder"
            );
        }
    }
    Ok(())
}

/// What earlier attempts left before they had decided anything.
fn remove_abandoned(data: &Path) -> std::io::Result<()> {
    for entry in fs::read_dir(data)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(STAGED) {
            fs::remove_dir_all(entry.path())?;
        }
    }
    Ok(())
}

fn staged(data: &Path, id: RaftId) -> PathBuf {
    data.join(format!("{STAGED}{}", id_text(id)))
}

fn kept(data: &Path, id: RaftId) -> PathBuf {
    data.join(format!("raft.before-{}", id_text(id)))
}

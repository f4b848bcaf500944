//! What the thrasher does to daemons. Each fault lasts a while, and is then undone.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use futures_util::future::join_all;
use rustix::process::Signal;
use shoal_protocol::api::Status;
use tokio::time::{sleep, timeout};

use super::network::{Cut, Node};
use super::rig::{GLANCE, Rig};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    Kill,
    Freeze,
    Stop,
    /// From some or all of the others, both ways.
    Partition,
    OneWay,
    Refuse,
    /// For OSDs only.
    Out,
    /// For monitors only.
    KillAll,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Monitor,
    Osd,
}

pub(super) struct Faults<'a> {
    rig: &'a Rig,
    until: Instant,
    /// What is left of each role's shuffled round of every fault.
    decks: RefCell<BTreeMap<Role, Vec<Fault>>>,
    victims: RefCell<BTreeSet<Node>>,
    pub(super) tally: RefCell<BTreeMap<(Role, Fault), u64>>,
}

impl Role {
    pub(super) fn faults(self) -> [Fault; 7] {
        let own = if self == Self::Osd { Fault::Out } else { Fault::KillAll };
        [
            Fault::Kill,
            Fault::Freeze,
            Fault::Stop,
            Fault::Partition,
            Fault::OneWay,
            Fault::Refuse,
            own,
        ]
    }
}

impl<'a> Faults<'a> {
    pub(super) fn new(rig: &'a Rig, length: Duration) -> Self {
        let (decks, victims, tally) = Default::default();
        Self { rig, until: Instant::now() + length, decks, victims, tally }
    }

    /// One fault after another, until the time is up and every kind has been tried.
    pub(super) async fn run(&self, role: Role, mut rng: Rng) {
        let is_untried = |fault: &Fault| !self.tally.borrow().contains_key(&(role, *fault));
        while Instant::now() < self.until || role.faults().iter().any(is_untried) {
            sleep(Duration::from_millis(rng.u64(..2500))).await;
            let fault = self.draw(role, &mut rng);
            let victim = self.choose(role, &mut rng).await;
            self.victims.borrow_mut().insert(victim);
            *self.tally.borrow_mut().entry((role, fault)).or_default() += 1;
            self.inflict(fault, victim, &mut rng).await;
            self.victims.borrow_mut().remove(&victim);
            note(format_args!("{victim} is left alone"));
            if rng.u8(..4) == 0 {
                self.set_log_length(&mut rng).await;
            }
        }
    }

    /// The shortest makes most returns a backfill, and the longest most a log recovery.
    pub(super) async fn set_log_length(&self, rng: &mut Rng) {
        let entries = rng.choice([3, 20, 200]).unwrap();
        note(format_args!("logs keep {entries} entries"));
        self.rig.set("osd_max_pg_log_entries", entries).await;
    }

    fn draw(&self, role: Role, rng: &mut Rng) -> Fault {
        let mut decks = self.decks.borrow_mut();
        let deck = decks.entry(role).or_default();
        if deck.is_empty() {
            deck.extend(role.faults());
            rng.shuffle(deck);
        }
        deck.pop().unwrap()
    }

    async fn choose(&self, role: Role, rng: &mut Rng) -> Node {
        if role == Role::Osd {
            let osds = (0..self.rig.osds.len()).map(Node::Osd);
            let free = Vec::from_iter(osds.filter(|osd| !self.victims.borrow().contains(osd)));
            return rng.choice(free).unwrap();
        }
        let any = Node::Monitor(rng.usize(..self.rig.monitors.len()));
        if rng.bool() { self.leader(any).await.unwrap_or(any) } else { any }
    }

    async fn leader(&self, asked: Node) -> Option<Node> {
        let status = timeout(GLANCE, self.rig.http(asked).try_get::<Status>("/v1/status")).await;
        let leader = status.ok()?.ok()?.monitors.leader?;
        self.rig.daemons().find(|&node| self.rig.front(node).to_string() == leader)
    }

    async fn inflict(&self, fault: Fault, victim: Node, rng: &mut Rng) {
        let rig = self.rig;
        // Some end before anyone has noticed, and most after.
        let millis = if rng.u8(..4) == 0 { rng.u64(..500) } else { rng.u64(1500..5000) };
        let lasting = || sleep(Duration::from_millis(millis));
        note(format_args!("{fault:?} {victim} for {millis} ms"));
        match (fault, victim) {
            (Fault::Kill | Fault::KillAll, _) => {
                let all = (0..rig.monitors.len()).map(Node::Monitor);
                let doomed = if fault == Fault::Kill { vec![victim] } else { all.collect() };
                doomed.iter().for_each(|&node| rig.kill(node));
                lasting().await;
                join_all(doomed.iter().map(|&node| rig.spawn(node))).await;
            }
            (Fault::Stop, _) => {
                rig.stop(victim).await;
                lasting().await;
                rig.spawn(victim).await;
            }
            (Fault::Freeze, _) => {
                rig.signal(victim, Signal::STOP);
                lasting().await;
                rig.signal(victim, Signal::CONT);
            }
            (Fault::Out, Node::Osd(id)) => {
                rig.change(&format!("POST /v1/osds/{id}/out"), "").await;
                lasting().await;
                rig.change(&format!("POST /v1/osds/{id}/in"), "").await;
            }
            (Fault::Out, _) => unreachable!("only an OSD can be out"),
            (Fault::Partition | Fault::OneWay | Fault::Refuse, _) => {
                let _partition = rig.network.partition(self.cuts(fault, victim, rng));
                lasting().await;
            }
        }
    }

    fn cuts(&self, fault: Fault, victim: Node, rng: &mut Rng) -> Vec<Cut> {
        let nodes = self.rig.daemons().chain([Node::Clients]);
        let mut others = Vec::from_iter(nodes.filter(|&node| node != victim));
        match rng.u8(..3) {
            0 => {}
            // Clients can still ask it, which is when it could give a stale answer.
            1 => others.retain(|&node| node != Node::Clients),
            _ => others = rng.choose_multiple(others.iter().copied(), others.len() / 2),
        }
        let is_outward = rng.bool();
        note(format_args!("{victim} and {others:?}, outward: {is_outward}"));
        let cuts = others.into_iter().flat_map(|other| {
            let (from, to) = if is_outward { (victim, other) } else { (other, victim) };
            match fault {
                Fault::OneWay => vec![Cut::Hold { from, to }],
                Fault::Refuse => vec![Cut::Refuse { from, to }],
                _ => Cut::both_ways(from, to).into(),
            }
        });
        cuts.collect()
    }
}

/// With the time as the daemons' logs have it.
pub(super) fn note(what: std::fmt::Arguments<'_>) {
    eprintln!("{} {what}", humantime::format_rfc3339_millis(SystemTime::now()));
}

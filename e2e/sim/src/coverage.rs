//! Counts of the states and branches that a run reaches.

use std::collections::BTreeMap;

use shoal_osd_core::{Notice, Rare};
use shoal_protocol::pg::PgState;

use crate::run::Fault;

const PATHS: [&str; 25] = [
    "Started/Primary/Peering/GetInfo",
    "Started/Primary/Peering/Down",
    "Started/Primary/Peering/Incomplete",
    "Started/Primary/Peering/GetLog",
    "Started/Primary/Peering/GetMissing",
    "Started/Primary/Peering/WaitUpThru",
    "Started/Primary/Peering/WaitLeases",
    "Started/Primary/WaitActingChange",
    "Started/Primary/Active/Activating",
    "Started/Primary/Active/WaitLocalRecoveryReserved",
    "Started/Primary/Active/WaitRemoteRecoveryReserved",
    "Started/Primary/Active/Recovering",
    "Started/Primary/Active/NotRecovering",
    "Started/Primary/Active/WaitLocalBackfillReserved",
    "Started/Primary/Active/WaitRemoteBackfillReserved",
    "Started/Primary/Active/Backfilling",
    "Started/Primary/Active/NotBackfilling",
    "Started/Primary/Active/Recovered",
    "Started/Primary/Active/Clean",
    "Started/ReplicaActive/RepNotRecovering",
    "Started/ReplicaActive/RepWaitRecoveryReserved",
    "Started/ReplicaActive/RepWaitBackfillReserved",
    "Started/ReplicaActive/RepRecovering",
    "Started/Stray",
    "Started/Deleting",
];

#[derive(Debug, Default)]
pub struct Coverage {
    states: BTreeMap<PgState, u64>,
    paths: BTreeMap<&'static str, u64>,
    branches: BTreeMap<Rare, u64>,
    faults: BTreeMap<Fault, u64>,
    events: BTreeMap<&'static str, u64>,
    /// Grows whenever a PG moves on anywhere, so that a fault can strike at just such a moment.
    pub(crate) moves: u64,
}

impl Coverage {
    /// By name. What a long run must reach is there even with a count of zero.
    pub fn counts(&self) -> BTreeMap<String, u64> {
        let states = PgState::ALL.iter().map(|&(single, name)| {
            let having = self.states.iter().filter(|(state, _)| state.contains(single));
            (format!("state {name}"), having.map(|(_, count)| count).sum())
        });
        let paths = (PATHS.iter().chain(self.paths.keys()))
            .map(|path| (format!("path {path}"), count_of(&self.paths, path)));
        let branches = (Rare::ALL.iter())
            .map(|branch| (format!("branch {branch:?}"), count_of(&self.branches, branch)));
        let faults = (Fault::ALL.iter())
            .map(|(fault, _)| (format!("fault {fault:?}"), count_of(&self.faults, fault)));
        let events = self.events.iter().map(|(name, count)| (format!("tally {name}"), *count));
        states.chain(paths).chain(branches).chain(faults).chain(events).collect()
    }

    pub(crate) fn notice(&mut self, notice: &Notice) {
        match *notice {
            Notice::PgState { state, .. } => self.state(state),
            Notice::Rare(branch) => *self.branches.entry(branch).or_default() += 1,
            Notice::RopStarted => self.moves += 1,
            _ => {}
        }
    }

    pub(crate) fn state(&mut self, state: PgState) {
        *self.states.entry(state).or_default() += 1;
    }

    pub(crate) fn path(&mut self, path: &'static str) {
        self.moves += 1;
        *self.paths.entry(path).or_default() += 1;
    }

    pub(crate) fn fault(&mut self, fault: Fault) {
        *self.faults.entry(fault).or_default() += 1;
    }

    pub(crate) fn tally(&mut self, name: &'static str, count: u64) {
        *self.events.entry(name).or_default() += count;
    }
}

fn count_of<K: Ord>(counts: &BTreeMap<K, u64>, key: &K) -> u64 {
    counts.get(key).copied().unwrap_or_default()
}

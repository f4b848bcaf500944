//! What an OSD tells the monitor of itself and of the PGs that it leads.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, Holder, Options, OsdId, PgId};

use crate::api::{Reservation, ReservationQueue, ReserverDump};
use crate::pg::{PgState, RecoveryKind, ReserverKind, Usage};

/// More go in several reports, so that each fits in a message.
pub const MAX_PGS_PER_REPORT: usize = 8192;

/// Statistics, and a sign of life. Between the periodic reports, which have every PG that the OSD
/// leads, it sends those whose state has just changed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// Grows with each report of one incarnation.
    pub sequence: u64,
    /// The sender's latest map.
    pub epoch: Epoch,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// It has lately turned a write away for want of room, which it may do below `full_ratio`.
    pub is_refusing_writes: bool,
    /// Received each second through log recovery and backfill, lately.
    pub receiving: Usage,
    pub pace: Pace,
    /// Only in the last part of a periodic report.
    pub slots: Option<Slots>,
    pub pgs: Vec<PgReport>,
}

/// What a primary moved in its latest seconds of healing, however long ago those were.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pace {
    /// As [`Usage::work`] counts it.
    pub work: u64,
    /// The time in which any of its PGs held all the slots that it needed.
    pub busy: Duration,
}

/// Each reserver's holders, and then its queue in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slots {
    pub local: Vec<Claim>,
    pub remote: Vec<Claim>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub pg: PgId,
    pub kind: RecoveryKind,
    pub priority: u8,
    pub is_granted: bool,
    pub is_preempted: bool,
    /// In the queue, or since the grant.
    pub age: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PgReport {
    pub pg: PgId,
    pub state: PgState,
    pub wait: Wait,
    /// At the present step.
    pub waited: Duration,
    /// Its oldest unfinished write, rop or scan.
    pub lag: Option<Lag>,
    /// Of one whole copy. Unknown until the PG has peered.
    pub usage: Option<Usage>,
    /// Of the primary's own copy, for a leader that knows no better.
    pub held: Usage,
    /// The members of the up and acting sets that are not whole, with what each has yet to get.
    pub lacking: Vec<(Holder, Usage)>,
    /// Copies of objects that should exist and do not.
    pub degraded: u64,
    /// Copies that exist, but not yet where placement wants them.
    pub misplaced: u64,
    pub unfound: u64,
    pub scrub_errors: u64,
    /// The report's epoch, while the PG is clean.
    pub last_epoch_clean: Epoch,
    /// Whom it waits for: to peer, or as possible holders of its unfound objects.
    pub blocked_by: Vec<OsdId>,
    /// The other running OSDs whose copies it may yet need. Known once it has peered.
    pub strays: Vec<OsdId>,
    /// The strays that should have every object that an acting member misses.
    pub sources: Vec<Holder>,
    /// It is active, and every write of an epoch before this one is committed. Otherwise zero.
    pub settled: Epoch,
}

/// What a PG's primary waits for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wait {
    /// It has done all that its present members allow.
    Nothing,
    /// For `blocked_by` to describe their copies, or if that is empty for its own disk.
    Infos,
    Logs,
    PgTemp,
    UpThru,
    Leases,
    /// For `blocked_by` to store the merged log.
    Activation,
    /// For one member of each of these, or in a coded pool for k shards.
    Down(Vec<SilentInterval>),
    Incomplete,
    Healing {
        kind: RecoveryKind,
        priority: u8,
        /// `None` once it has them all.
        slot: Option<(OsdId, ReserverKind)>,
    },
    /// For a flag to be cleared.
    Paused(RecoveryKind),
    Room(RecoveryKind, OsdId),
    Unfound,
}

/// A past interval that may have taken writes, and of which too few members have answered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SilentInterval {
    pub first: Epoch,
    pub last: Epoch,
    pub acting: Vec<OsdId>,
    /// How many more of them must answer.
    pub lacking: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lag {
    pub age: Duration,
    pub is_write: bool,
    /// Those that have yet to do their part, which may include the primary.
    pub osds: Vec<OsdId>,
}

impl Slots {
    pub fn of(&self, reserver: ReserverKind) -> &[Claim] {
        match reserver {
            ReserverKind::Local => &self.local,
            ReserverKind::Remote => &self.remote,
        }
    }

    pub fn dump(&self, reserver: ReserverKind, options: &Options) -> ReserverDump {
        let view = |claim: &Claim| Reservation {
            item: claim.pg.to_string(),
            prio: claim.priority,
            can_preempt: !claim.is_preempted,
            kind: claim.kind,
            seconds: claim.age.as_secs_f64(),
        };
        let claims = |is_granted| {
            self.of(reserver).iter().filter(move |claim| claim.is_granted == is_granted).map(view)
        };
        ReserverDump {
            max_allowed: options.osd_max_backfills,
            min_priority: options.osd_min_recovery_priority as u8,
            queues: (Vec::from_iter(claims(false)).chunk_by(|a, b| a.prio == b.prio))
                .map(|items| ReservationQueue { priority: items[0].prio, items: items.to_vec() })
                .collect(),
            in_progress: claims(true).collect(),
        }
    }
}

impl PgReport {
    /// Of a PG that holds nothing and waits for nothing.
    pub fn new(pg: PgId, state: PgState) -> Self {
        Self {
            pg,
            state,
            wait: Wait::Nothing,
            waited: Duration::ZERO,
            lag: None,
            usage: None,
            held: Usage::default(),
            lacking: Vec::new(),
            degraded: 0,
            misplaced: 0,
            unfound: 0,
            scrub_errors: 0,
            last_epoch_clean: Epoch::ZERO,
            blocked_by: Vec::new(),
            strays: Vec::new(),
            sources: Vec::new(),
            settled: Epoch::ZERO,
        }
    }

    pub fn remaining(&self) -> Usage {
        self.lacking.iter().map(|&(_, lacks)| lacks).sum()
    }
}

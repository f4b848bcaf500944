//! The replicated state, and how a command changes it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use shoal_map::{Change, Epoch, Flag, Increment, Interval, MapHistory, OsdId, OsdMap, PgId};
use uuid::Uuid;

use crate::{Command, OperatorRequest, Outcome, Request, RequestError, Verdict, rules, views};

/// A pure function of the commands applied so far.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ClusterState {
    cluster: Option<Cluster>,
}

/// The state once [`Command::Form`] has been applied.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cluster {
    history: MapHistory,
    /// The first epoch of each PG's present interval, which may be older than the oldest map.
    /// Shared, since a monitor applies each command to a copy of the state.
    interval_starts: Arc<BTreeMap<PgId, Epoch>>,
    /// The OSDs that may never join again.
    purged: BTreeMap<OsdId, Uuid>,
}

/// The next epoch, while its requests are judged.
struct Draft {
    map: OsdMap,
    changes: Vec<Change>,
    changed: BTreeSet<Subject>,
}

/// Something that only one request may change in an epoch, so that a map shows every step.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Osd(OsdId),
    Pool(String),
    Flag(Flag),
    Option(String),
}

impl ClusterState {
    pub fn cluster(&self) -> Option<&Cluster> {
        self.cluster.as_ref()
    }

    /// The state that starts a new history at `epoch`, when this one is all that is left of the
    /// old. See [`OsdMap::after_lost_epochs`]. A blank state stays blank.
    ///
    /// # Panics
    /// If `epoch` is not past this state's.
    pub fn after_lost_quorum(&self, epoch: Epoch) -> Self {
        let restored = |old: &Cluster| Cluster {
            purged: old.purged.clone(),
            ..Cluster::starting_at(old.map().after_lost_epochs(epoch))
        };
        Self { cluster: self.cluster.as_ref().map(restored) }
    }

    /// Takes any command in any state: one proposed long ago may commit under a later leader.
    pub fn apply(&mut self, command: &Command) -> Outcome {
        match (command, &mut self.cluster) {
            (Command::Form { cluster }, None) => {
                self.cluster = Some(Cluster::starting_at(OsdMap::new(*cluster)));
            }
            (Command::Change { unix_time_ms, requests }, Some(cluster)) => {
                return cluster.change(*unix_time_ms, requests);
            }
            (Command::Change { requests, .. }, None) => {
                let verdicts = vec![Verdict::Refused(RequestError::Busy); requests.len()];
                return Outcome { increment: None, verdicts };
            }
            (Command::Trim { to }, Some(cluster)) => {
                cluster.history.trim_to(cluster.trim_limit().min(*to));
            }
            (Command::Form { .. }, Some(_)) | (Command::Trim { .. }, None) => {}
        }
        Outcome::default()
    }
}

/// A cluster whose history starts at a map that no rule has judged, for measurements.
impl From<OsdMap> for ClusterState {
    fn from(map: OsdMap) -> Self {
        Self { cluster: Some(Cluster::starting_at(map)) }
    }
}

impl Cluster {
    pub fn history(&self) -> &MapHistory {
        &self.history
    }

    /// The latest map.
    pub fn map(&self) -> &Arc<OsdMap> {
        self.history.latest()
    }

    /// The first epoch of the PG's present interval, if the PG exists.
    pub fn interval_start(&self, pg: PgId) -> Option<Epoch> {
        self.interval_starts.get(&pg).copied()
    }

    pub(crate) fn interval(&self, pg: PgId) -> Option<Interval> {
        Some(Interval { first: self.interval_start(pg)?, ..Interval::starting(pg, self.map()) })
    }

    /// The id under which an OSD was purged, if it has this uuid or claims this id.
    pub(crate) fn purged(&self, id: Option<OsdId>, uuid: Uuid) -> Option<OsdId> {
        let mut purged = self.purged.iter();
        purged.find(|&(&old, &known)| Some(old) == id || known == uuid).map(|(&old, _)| old)
    }

    /// `mon_min_osdmap_epochs` keeps the maps from this epoch on.
    pub(crate) fn trim_limit(&self) -> Epoch {
        let kept = self.map().options().mon_min_osdmap_epochs as u64;
        Epoch(self.map().epoch().0.saturating_sub(kept))
    }

    fn starting_at(map: OsdMap) -> Self {
        let interval_starts = Arc::new(map.pgs().map(|pg| (pg, map.epoch())).collect());
        Self { history: MapHistory::new(map), interval_starts, purged: BTreeMap::new() }
    }

    fn change(&mut self, unix_time_ms: u64, requests: &[Request]) -> Outcome {
        let empty = Increment { epoch: self.map().epoch().next(), unix_time_ms, changes: vec![] };
        let mut map = OsdMap::clone(self.map());
        map.apply(&empty);
        let mut draft = Draft { map, changes: Vec::new(), changed: BTreeSet::new() };
        let verdicts = requests.iter().map(|request| draft.take(self, request)).collect();
        if draft.changes.is_empty() {
            return Outcome { increment: None, verdicts };
        }
        draft.extend(rules::drop_useless_pg_temp(&draft.map));

        let increment = Arc::new(Increment { changes: draft.changes, ..empty });
        if increment.can_end_intervals() {
            for pg in draft.map.pgs_disturbed_since(self.map()) {
                if self.interval(pg).is_none_or(|it| it.successor(pg, &draft.map).is_some()) {
                    Arc::make_mut(&mut self.interval_starts).insert(pg, increment.epoch);
                }
            }
        }
        for change in &increment.changes {
            match *change {
                Change::Purge { osd } => {
                    self.purged.extend(self.history.latest().osd(osd).map(|it| (osd, it.uuid)));
                }
                Change::RemovePool(pool) => {
                    Arc::make_mut(&mut self.interval_starts).retain(|pg, _| pg.pool != pool);
                }
                _ => {}
            }
        }
        self.history.push_applied(increment.clone(), draft.map);
        Outcome { increment: Some(increment), verdicts }
    }
}

impl Draft {
    fn take(&mut self, cluster: &Cluster, request: &Request) -> Verdict {
        // An operator's request waits even if it would change nothing now, to keep its place
        // behind others for the same subject that are waiting too.
        let named = Subject::named_by(request);
        if named.as_ref().is_some_and(|subject| self.changed.contains(subject)) {
            return Verdict::Deferred;
        }
        // A purge is in the cluster's record only from the next epoch on.
        if let Request::Boot(boot) = request
            && let Some(osd) = cluster.map().osd_by_uuid(boot.uuid)
            && self.map.osd(osd.id).is_none()
        {
            return Verdict::Deferred;
        }
        let changes = match rules::judge(cluster, &self.map, request) {
            Ok(changes) => changes,
            Err(error) => return Verdict::Refused(error),
        };
        if changes.iter().filter_map(Subject::moved_by).any(|osd| self.changed.contains(&osd)) {
            return Verdict::Deferred;
        }
        if !changes.is_empty() {
            self.changed.extend(changes.iter().filter_map(Subject::moved_by).chain(named));
            self.extend(changes);
        }
        let pool = match request {
            Request::Operator(OperatorRequest::PutPool { name, .. }) => self.map.pool_by_name(name),
            _ => None,
        };
        pool.map_or(Verdict::Settled, |pool| Verdict::Pool(views::pool(pool)))
    }

    fn extend(&mut self, changes: Vec<Change>) {
        changes.iter().for_each(|change| self.map.apply_change(change));
        self.changes.extend(changes);
    }
}

impl Subject {
    fn named_by(request: &Request) -> Option<Self> {
        use OperatorRequest::*;
        let request = match request {
            Request::Operator(request) => request,
            Request::SafePurge { osd, .. } => return Some(Self::Osd(*osd)),
            _ => return None,
        };
        match request {
            Down(osd) | Out(osd) | In(osd) => Some(Self::Osd(*osd)),
            Lost { osd, .. } | Purge { osd, .. } | Reweight { osd, .. } => Some(Self::Osd(*osd)),
            SetFlag { flag, .. } => Some(Self::Flag(*flag)),
            SetOption { name, .. } => Some(Self::Option(name.clone())),
            PutPool { name, .. } | DeletePool(name) => Some(Self::Pool(name.clone())),
            CreateSnapshot { pool, .. } | RemoveSnapshot { pool, .. } => {
                Some(Self::Pool(pool.clone()))
            }
            PgUpmap { .. } | CreateToken { .. } | RevokeToken(_) => None,
        }
    }

    fn moved_by(change: &Change) -> Option<Self> {
        match change {
            Change::Boot { osd, .. }
            | Change::Down { osd, .. }
            | Change::In { osd }
            | Change::Lost { osd }
            | Change::Purge { osd }
            | Change::Out { osd, .. } => Some(Self::Osd(*osd)),
            _ => None,
        }
    }
}

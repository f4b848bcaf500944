//! What the clients saw of each object, and the verdict on it.
//!
//! The journal says at which version each request was logged, and on top of which. That is only
//! a witness, and spares the checker a blind search: the contents of each version are worked out
//! here from what the clients sent, and every answer is held against them.
//!
//! A snapshot counts as one read of each object, made while the snapshot was being taken. Every read
//! in it, and every rollback to it, must agree on what that read saw.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::time::Duration;

use porcupine_rs::{CheckResult, Operation, check_operations_timeout};
use shoal_client_core::CallError;
use shoal_map::{PgId, Pool, Version};
use shoal_protocol::client::{Answer, Op, Patch, Position, Refusal, Write};
use shoal_protocol::codec::Payload;
use shoal_protocol::object::{Attributes, Listed, ObjectId};
use shoal_protocol::pg::{LogEntry, LogOp, RequestId};

use super::Run;
use super::model::{Register, Step};
use super::snapshots::Snapshot;
use crate::CallResult;
use crate::objects::object_id;

/// A history takes well under a millisecond. To reach this is a failure.
const CHECKER_TIMEOUT: Duration = Duration::from_secs(60);
const NEVER: i64 = i64::MAX - 1;

pub(super) struct Object {
    pub(super) pool: String,
    pub(super) pg: PgId,
    pub(super) id: ObjectId,
    /// When its last good copy went. What is read afterwards need only have been written once.
    pub(super) released: Option<i64>,
    pub(super) was_damaged: bool,
    seen: Vec<(Span, Seen)>,
    /// Each with the number of its snapshot.
    seen_in_snapshots: Vec<(usize, Span, Seen)>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    began: i64,
    pub(super) ended: i64,
}

#[derive(Debug)]
pub(super) enum Seen {
    Call(Op, CallResult),
    Listed(Option<Listed>),
}

#[derive(Clone, Debug, Default)]
struct Contents {
    data: Vec<u8>,
    attributes: Attributes,
    omap: BTreeMap<String, Payload>,
}

/// One write, however many calls carried its request id.
struct Request<'a> {
    op: &'a Op,
    /// When the first call that may have run began.
    began: i64,
    /// When each version was first acknowledged.
    acknowledged: BTreeMap<Version, i64>,
}

/// The version that a rollback copied, by the version that it made.
type Restored<'a> = &'a dyn Fn(Version) -> Option<Version>;

impl Run {
    pub(super) fn judge_histories(&self) {
        let mut logged: BTreeMap<&ObjectId, Vec<&LogEntry>> = BTreeMap::new();
        let journal = &self.cluster.world.journal;
        for entry in journal.entries.values() {
            logged.entry(&entry.object).or_default().push(entry);
        }
        for object in &self.objects {
            let entries = logged.remove(&object.id).unwrap_or_default();
            let restored = |version| journal.restored.get(&(object.id.clone(), version)).copied();
            if let Err(fault) = object.judge(&entries, &self.snapshots, &restored) {
                panic!(
                    "{:?} in PG {}: {fault}\n{}{:?}",
                    object.id,
                    object.pg,
                    object.show(&entries),
                    self.snapshots
                );
            }
        }
    }
}

impl Span {
    /// The driver acts between two steps of the world, and a result comes within one.
    pub(super) fn new(began_after: u64, ended_in: u64) -> Self {
        let began = 2 * began_after as i64 + 1;
        Self { began, ended: (2 * ended_in as i64).max(began) }
    }
}

impl Object {
    pub(super) fn new(pool: &Pool, name: &str) -> Self {
        let id = object_id(name);
        Self {
            pool: pool.name.clone(),
            pg: pool.pg_of(id.hash),
            id,
            released: None,
            was_damaged: false,
            seen: Vec::new(),
            seen_in_snapshots: Vec::new(),
        }
    }

    pub(super) fn last_write(&self) -> Option<&Op> {
        self.calls().rev().map(|(_, op, _)| op).find(|op| op.id().is_some())
    }

    pub(super) fn record(&mut self, snapshot: Option<usize>, span: Span, seen: Seen) {
        match snapshot {
            Some(snapshot) => self.seen_in_snapshots.push((snapshot, span, seen)),
            None => self.seen.push((span, seen)),
        }
    }

    fn calls(&self) -> impl DoubleEndedIterator<Item = (Span, &Op, &CallResult)> {
        self.seen.iter().filter_map(|(span, seen)| match seen {
            Seen::Call(op, result) => Some((*span, op, result)),
            Seen::Listed(_) => None,
        })
    }

    /// `entries` are all that were ever logged for it, in order of version.
    fn judge(
        &self,
        entries: &[&LogEntry],
        snapshots: &[Snapshot],
        restored: Restored<'_>,
    ) -> Result<(), String> {
        let requests = self.requests();
        let contents = contents(entries, &requests, restored)?;
        let mut steps = changes(entries, &requests)?;
        let mut in_snapshots = self.seen_by_rollbacks(entries, snapshots, restored);
        let all = (self.seen.iter().map(|(span, seen)| (None, span, seen))).chain(
            self.seen_in_snapshots.iter().map(|(number, span, seen)| (Some(*number), span, seen)),
        );
        for (snapshot, span, seen) in all {
            if !seen.fits(&contents, self.was_damaged) {
                return Err(format!("{seen:?} is not what was written"));
            }
            match snapshot {
                Some(_) if self.is_released_by(*span) => {}
                Some(number) => {
                    in_snapshots.extend(seen.observation().map(|version| (number, version)))
                }
                None => steps.extend(seen.observation().map(|version| (*span, Step::Saw(version)))),
            }
        }
        let mut kept = BTreeMap::new();
        for (number, version) in in_snapshots {
            match kept.insert(number, version) {
                None => {
                    steps.extend(snapshots[number].taken.map(|span| (span, Step::Saw(version))))
                }
                Some(other) if other == version => {}
                Some(other) => {
                    return Err(format!("snapshot {number} has had {other:?} and {version:?}"));
                }
            }
        }
        let end = self.released.unwrap_or(NEVER - 1);
        let history: Vec<Operation<Register>> = (steps.into_iter())
            .filter_map(|(span, step)| until(end, span, step))
            .chain([(Span { began: end + 1, ended: end + 1 }, Step::End)])
            .map(|(Span { began: call_time, ended: return_time }, op)| Operation {
                client_id: None,
                call_time,
                return_time,
                op,
                metadata: None,
            })
            .collect();
        match check_operations_timeout(&history, CHECKER_TIMEOUT) {
            CheckResult::Ok => Ok(()),
            CheckResult::Illegal => Err("its history is not linearizable".into()),
            CheckResult::Unknown => Err("the checker found no verdict in time".into()),
        }
    }

    /// What each rollback that was answered found in its snapshot.
    fn seen_by_rollbacks(
        &self,
        entries: &[&LogEntry],
        snapshots: &[Snapshot],
        restored: Restored<'_>,
    ) -> Vec<(usize, Option<Version>)> {
        let found = |(_, op, result): (Span, &Op, &CallResult)| {
            let Op::Write { write: Write::Rollback(name), .. } = op else { return None };
            let number = snapshots.iter().position(|it| it.name == *name && !it.is_void)?;
            match result {
                Ok(Answer::Written { version, .. }) => entries
                    .iter()
                    .any(|it| it.version == *version)
                    .then(|| (number, restored(*version))),
                Err(CallError::Refused(Refusal::NotFound)) => Some((number, None)),
                _ => None,
            }
        };
        self.calls().filter(|(span, ..)| !self.is_released_by(*span)).filter_map(found).collect()
    }

    /// Those that may have run.
    fn requests(&self) -> BTreeMap<RequestId, Request<'_>> {
        let mut requests = BTreeMap::new();
        for (span, op, result) in self.calls() {
            let (Some(id), Ok(_) | Err(CallError::OutcomeUnknown(_)) | Err(CallError::Refused(_))) =
                (op.id(), result)
            else {
                continue;
            };
            let blank = Request { op, began: NEVER, acknowledged: BTreeMap::new() };
            let request = requests.entry(id).or_insert(blank);
            if !matches!(result, Err(CallError::Refused(_))) || self.is_released_by(span) {
                request.began = request.began.min(span.began);
            }
            if let Ok(Answer::Written { version, .. }) = *result
                && !self.is_released_by(span)
            {
                let ended = request.acknowledged.entry(version).or_insert(NEVER);
                *ended = span.ended.min(*ended);
            }
        }
        requests
    }

    fn is_released_by(&self, span: Span) -> bool {
        self.released.is_some_and(|released| released < span.ended)
    }

    fn show(&self, entries: &[&LogEntry]) -> String {
        let mut text = format!("released at {:?}\n", self.released);
        let version_of = |op: &Op| {
            let logged = entries.iter().filter(|entry| Some(entry.request) == op.id());
            logged.map(|entry| entry.version).collect::<Vec<_>>()
        };
        for LogEntry { op, version, prior_version, .. } in entries {
            _ = writeln!(text, "logged {version}: {op:?} after {prior_version}");
        }
        for (Span { began, ended }, seen) in &self.seen {
            _ = match seen {
                Seen::Call(op @ Op::Write { condition, write, .. }, result) => {
                    let logged = version_of(op);
                    writeln!(text, "{began}..{ended} {logged:?} {result:?} {write:?} {condition:?}")
                }
                Seen::Call(_, result) => writeln!(text, "{began}..{ended} {result:?}"),
                Seen::Listed(entry) => writeln!(text, "{began}..{ended} listed as {entry:?}"),
            };
        }
        for (number, Span { began, ended }, seen) in &self.seen_in_snapshots {
            _ = writeln!(text, "{began}..{ended} in snapshot {number}: {:?}", seen.observation());
        }
        text
    }
}

/// The step as it stood at `end`, when a write that had yet to be answered was still in doubt.
fn until(end: i64, span: Span, mut step: Step) -> Option<(Span, Step)> {
    match &mut step {
        _ if span.ended <= end => Some((span, step)),
        Step::Change { is_optional, .. } if span.began <= end => {
            *is_optional = true;
            Some((Span { ended: i64::MAX, ..span }, step))
        }
        _ => None,
    }
}

/// Of every version that was ever logged.
fn contents(
    entries: &[&LogEntry],
    requests: &BTreeMap<RequestId, Request<'_>>,
    restored: Restored<'_>,
) -> Result<BTreeMap<Version, Contents>, String> {
    let mut all = BTreeMap::from([(Version::ZERO, Contents::default())]);
    for entry in entries {
        let of = |version| all.get(&version).cloned().ok_or(format!("{entry:?} rests on nothing"));
        let contents = match (entry.op, requests.get(&entry.request).map(|request| request.op)) {
            (LogOp::Modify, Some(Op::Write { write: Write::Put { data, attributes }, .. })) => {
                Contents {
                    data: data.to_vec(),
                    attributes: attributes.clone(),
                    omap: BTreeMap::new(),
                }
            }
            (LogOp::Modify, Some(Op::Write { write: Write::Patch(patch), .. })) => {
                of(entry.prior_version)?.patched(patch)
            }
            (LogOp::Modify, Some(Op::Write { write: Write::Rollback(_), .. })) => {
                of(restored(entry.version).ok_or(format!("{entry:?} copies nothing"))?)?
            }
            _ => continue,
        };
        all.insert(entry.version, contents);
    }
    all.remove(&Version::ZERO);
    Ok(all)
}

/// The changes that must have happened, and those that may have.
fn changes(
    entries: &[&LogEntry],
    requests: &BTreeMap<RequestId, Request<'_>>,
) -> Result<Vec<(Span, Step)>, String> {
    let mut steps = Vec::new();
    for (id, request) in requests {
        let Op::Write { condition, write, .. } = request.op else { continue };
        let logged: Vec<&LogEntry> =
            entries.iter().copied().filter(|it| it.request == *id).collect();
        let is_logged = |version: &&Version| logged.iter().any(|it| it.version == **version);
        if let Some(version) = request.acknowledged.keys().find(|version| !is_logged(version)) {
            return Err(format!("{version} was acknowledged, but no disk ever had it"));
        }
        // Once the operator has given a write up, a resend of it is a new request.
        for tries in logged.chunk_by(|a, b| !is_given_up(entries, a.version, b)) {
            let number = steps.len();
            let ended = |entry: &LogEntry| request.acknowledged.get(&entry.version).copied();
            let answered: Vec<&LogEntry> =
                tries.iter().copied().filter(|it| ended(it).is_some()).collect();
            if let [first, second, ..] = answered[..] {
                return Err(format!(
                    "one request was applied at {} and at {}",
                    first.version, second.version
                ));
            }
            let candidates = if answered.is_empty() { tries } else { &answered };
            for entry in candidates {
                let from = Some(entry.prior_version).filter(|&prior| prior != Version::ZERO);
                if !condition.holds(from) || (from.is_none() && needs_object(write)) {
                    return Err(format!("{entry:?} should have been refused"));
                }
                let change = Step::Change {
                    from,
                    to: match write {
                        Write::Rollback(_) => entry.object_version(),
                        write => (*write != Write::Delete).then_some(entry.version),
                    },
                    at: entry.version,
                    is_optional: answered.is_empty(),
                    request: (candidates.len() > 1).then_some(number),
                };
                steps.push((
                    Span { began: request.began, ended: ended(entry).unwrap_or(NEVER) },
                    change,
                ));
            }
        }
    }
    Ok(steps)
}

/// Whether the operator gave up a version that rests on `write`, and `resend` does not rest on it.
fn is_given_up(entries: &[&LogEntry], write: Version, resend: &LogEntry) -> bool {
    let rests_on_write = |entry: &LogEntry| {
        let prior = |version: &Version| {
            entries.iter().find(|it| it.version == *version).map(|it| it.prior_version)
        };
        std::iter::successors(Some(entry.prior_version), prior).any(|version| version == write)
    };
    let gives_it_up = |entry: &&&LogEntry| matches!(entry.op, LogOp::LostRevert { to: kept } | LogOp::LostDelete { held: kept } if kept < write);
    !rests_on_write(resend)
        && entries
            .iter()
            .filter(gives_it_up)
            .any(|it| it.version < resend.version && rests_on_write(it))
}

fn needs_object(write: &Write) -> bool {
    matches!(write, Write::Delete | Write::Patch(Patch { must_exist: true, .. }))
}

impl Seen {
    /// Any version that it names.
    fn version(&self) -> Option<Version> {
        match self {
            Self::Call(_, Ok(Answer::Written { version, .. })) => Some(*version),
            _ => self.observation().flatten(),
        }
    }

    /// The state in which it found the object, if it tells.
    fn observation(&self) -> Option<Option<Version>> {
        match self {
            Self::Listed(entry) => Some(entry.as_ref().map(|entry| entry.version)),
            Self::Call(_, Ok(Answer::Read { meta, .. })) => Some(Some(meta.version)),
            Self::Call(_, Ok(Answer::Omap { version, .. })) => Some(Some(*version)),
            Self::Call(_, Err(CallError::Refused(Refusal::NotFound))) => Some(None),
            Self::Call(_, Err(CallError::Refused(Refusal::ConditionFailed { current }))) => {
                Some(*current)
            }
            Self::Call(..) => None,
        }
    }

    /// Whether the answer suits the call, and the contents of the version that it names.
    fn fits(&self, all: &BTreeMap<Version, Contents>, was_damaged: bool) -> bool {
        let contents = self.version().and_then(|version| all.get(&version));
        let has_size = |size| contents.is_some_and(|it| it.data.len() as u64 == size);
        let (op, result) = match self {
            Self::Listed(entry) => return entry.as_ref().is_none_or(|entry| has_size(entry.size)),
            Self::Call(op, result) => (op, result),
        };
        match (op, result) {
            (Op::Write { write, .. }, Ok(Answer::Written { size, .. })) => {
                let may_delete = matches!(write, Write::Delete | Write::Rollback(_));
                has_size(*size) || (may_delete && contents.is_none())
            }
            (Op::Read { range, .. }, Ok(Answer::Read { meta, data })) => {
                let range = range.within(meta.size);
                contents.filter(|_| has_size(meta.size)).is_some_and(|it| {
                    it.attributes == meta.attributes
                        && it.data[range.start as usize..range.end as usize] == data[..]
                })
            }
            (Op::ReadOmap { .. }, Ok(Answer::Omap { page, .. })) => {
                contents.is_some_and(|it| it.omap.clone().into_iter().eq(page.entries.clone()))
            }
            (_, Ok(_)) => false,
            (_, Err(CallError::Refused(refusal))) => match (op, refusal) {
                (Op::Write { condition, .. }, Refusal::ConditionFailed { current }) => {
                    !condition.holds(*current)
                }
                (Op::Write { write: Write::Rollback(_), .. }, Refusal::NotFound)
                | (_, Refusal::NoSuchSnapshot(_)) => true,
                (Op::Write { write, .. }, Refusal::NotFound) => needs_object(write),
                (Op::Write { write: Write::Delete, .. }, Refusal::Full(_)) => false,
                (_, Refusal::NotFound | Refusal::Full(_)) => true,
                (_, Refusal::Damaged(_)) => was_damaged,
                _ => false,
            },
            (_, Err(_)) => true,
        }
    }
}

impl Contents {
    fn patched(mut self, patch: &Patch) -> Self {
        if let Some((position, data)) = &patch.data {
            let start = match *position {
                Position::Offset(offset) => offset as usize,
                Position::End => self.data.len(),
            };
            self.data.resize(self.data.len().max(start + data.len()), 0);
            self.data[start..][..data.len()].copy_from_slice(data);
        }
        self.attributes.retain(|name, _| !patch.remove_attributes.contains(name));
        self.attributes.extend(patch.set_attributes.clone());
        if patch.omap.clear {
            self.omap.clear();
        }
        patch.omap.remove.iter().for_each(|key| _ = self.omap.remove(key));
        self.omap.extend(patch.omap.set.clone());
        self
    }
}

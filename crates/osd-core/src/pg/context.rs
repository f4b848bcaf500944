//! All that a PG's role may see and do, beside its own state.

use shoal_map::{
    Epoch, Holder, Interval, Intervals, Options, OsdMap, OsdSet, PgId, Snapshot, Time, Version,
};
use shoal_protocol::client::Refusal;
use shoal_protocol::monitor::Incarnation;
use shoal_protocol::object::{Digests, Listed, ObjectId, Page, SnapshotId};
use shoal_protocol::peer::{Activation, Lessee, PgMessage, ToPrimary, ToReplica};
use shoal_protocol::pg::{CopyId, Cursor};
use shoal_store_model::{Read, ReadError, ReadResult, StoreOp, Transaction};

use super::copy::{LocalCopy, Merged, NoSharedEntry};
use super::scheme::Scheme;
use crate::budget::Share;
use crate::completion::{Committed, Owner, ReadFor};
use crate::shared::{Letter, RopLimits, Shared, Urgency};
use crate::{AfterCommit, AfterRead, Effect, Notice, Rare};

const SCRUB_STEP_BYTES: u64 = 8 << 20;

/// The OSD, as it lends itself to a PG for one call.
pub(crate) struct Host<'a> {
    pub(crate) now: Time,
    pub(crate) me: Incarnation,
    pub(crate) map: &'a OsdMap,
    pub(crate) shared: &'a mut Shared,
}

pub(super) struct Context<'a> {
    pub(super) now: Time,
    pub(super) me: Holder,
    pub(super) pg: PgId,
    pub(super) map: &'a OsdMap,
    pub(super) intervals: &'a Intervals,
    pub(super) copy: &'a mut LocalCopy,
    pub(super) shared: &'a mut Shared,
    incarnation: Incarnation,
    owner: Owner,
}

impl Host<'_> {
    pub(super) fn reborrow(&mut self) -> Host<'_> {
        Host { now: self.now, me: self.me, map: self.map, shared: self.shared }
    }

    /// Nothing is sent to an OSD that is down.
    pub(super) fn send(self, from: CopyId, to: Holder, message: PgMessage) {
        let Shared { links, own_letters, effects, .. } = self.shared;
        let letter = Letter { to: CopyId { shard: to.shard, ..from }, from: from.shard, message };
        if to.osd == self.me.osd {
            own_letters.push_back((self.map.epoch(), letter));
        } else if let Some(link) = links.to(self.me, to.osd, self.map, effects) {
            effects.push(link.send(self.now, self.map.epoch(), letter));
        }
    }
}

impl<'a> Context<'a> {
    pub(super) fn new(
        host: Host<'a>,
        owner: Owner,
        intervals: &'a Intervals,
        copy: &'a mut LocalCopy,
    ) -> Self {
        let Host { now, me, map, shared } = host;
        let (CopyId { pg, shard }, incarnation) = (owner.copy, me);
        Self {
            now,
            me: Holder { osd: me.osd, shard },
            pg,
            map,
            intervals,
            copy,
            shared,
            incarnation,
            owner,
        }
    }

    pub(super) fn interval(&self) -> &'a Interval {
        self.intervals.current()
    }

    pub(super) fn scheme(&self) -> Scheme {
        Scheme::of(self.interval())
    }

    /// Oldest first.
    pub(super) fn snapshots(&self) -> &'a [Snapshot] {
        self.map.pool(self.pg.pool).map_or(&[], |pool| &pool.snapshots)
    }

    pub(super) fn snapshot(&self, name: &str) -> Result<SnapshotId, Refusal> {
        let found = self.snapshots().iter().find(|snapshot| snapshot.name == name);
        found.map(|it| it.epoch.into()).ok_or_else(|| Refusal::NoSuchSnapshot(name.to_owned()))
    }

    /// The latest removal of a snapshot, unless its clones are gone.
    pub(super) fn untrimmed_removal(&self) -> Option<Epoch> {
        let removed = self.map.pool(self.pg.pool)?.snapshot_removed;
        (removed > self.copy.history.trimmed_through).then_some(removed)
    }

    pub(super) fn may_have_clones(&self) -> bool {
        !self.snapshots().is_empty() || self.untrimmed_removal().is_some()
    }

    pub(super) fn running_since(&self, holder: Holder) -> Option<Epoch> {
        self.map.running_since(holder.osd)
    }

    pub(super) fn lessee(&self, holder: Holder) -> Lessee {
        self.running_since(holder)
            .map_or(Lessee::Unknown, |up_from| Lessee::Primary { holder, up_from })
    }

    pub(super) fn options(&self) -> &'a Options {
        self.map.options()
    }

    pub(super) fn rop_limits(&self, urgency: Urgency) -> RopLimits {
        let limits = self.shared.turns.limits(self.now, self.options(), urgency);
        RopLimits { bytes: self.scheme().chunk_bytes(limits.bytes), ..limits }
    }

    pub(super) fn send(&mut self, to: Holder, message: ToReplica) {
        let from = self.owner.copy;
        self.host().send(from, to, PgMessage::ToReplica(message));
    }

    pub(super) fn tell_primary(&mut self, message: ToPrimary) {
        if let Some(primary) = self.interval().sets.leader() {
            let from = self.owner.copy;
            self.host().send(from, primary, PgMessage::ToPrimary(message));
        }
    }

    /// With no ops, this waits for the transactions before it.
    pub(super) fn commit(&mut self, ops: Vec<StoreOp>, step: Committed) {
        self.commit_into(None, ops, step);
    }

    /// `room` counts as used until the commit ends.
    pub(super) fn commit_into(
        &mut self,
        room: impl Into<Option<Share>>,
        ops: Vec<StoreOp>,
        step: Committed,
    ) {
        let is_standby = !self.scheme().serves_reads(self.me, self.interval());
        let transaction = Transaction { copy: self.owner.copy, ops, is_standby };
        let after = AfterCommit { owner: self.owner, step, _room: room.into() };
        self.shared.effects.push(Effect::Commit(transaction, after));
    }

    /// The read sees every transaction so far.
    pub(super) fn read_after_commits(&mut self, read: Read, purpose: ReadFor) {
        self.commit(Vec::new(), Committed::ThenRead(read, purpose));
    }

    pub(super) fn read_digests(&mut self, after: Cursor, is_deep: bool, purpose: ReadFor) {
        let (hashes, limit) = (self.copy.hashes, self.options().osd_scrub_chunk_max);
        let read = Read::Digests { hashes, after, limit, max_bytes: SCRUB_STEP_BYTES, is_deep };
        self.read_after_commits(read, purpose);
    }

    /// Takes one of `osd_max_scrubs` unless it is held already. If none is free, the PG is woken
    /// when one is.
    pub(super) fn hold_scrub_share(&mut self, share: &mut Option<Share>) -> bool {
        self.shared.scrubs.hold(self.pg, share, self.options().osd_max_scrubs)
    }

    pub(super) fn read(&mut self, read: Read, purpose: ReadFor) {
        let after = AfterRead { owner: self.owner, purpose };
        self.shared.effects.push(Effect::Read(self.owner.copy, read, after));
    }

    /// Commits `ops`, then lists the objects after a cursor as all transactions so far leave them.
    pub(super) fn commit_then_scan(&mut self, ops: Vec<StoreOp>, after: Cursor, purpose: ReadFor) {
        let limit = self.options().osd_backfill_scan_max;
        let scan = Read::Scan { hashes: self.copy.hashes, after, limit };
        self.commit(ops, Committed::ThenRead(scan, purpose));
    }

    pub(super) fn scanned(
        &mut self,
        result: Result<ReadResult, ReadError>,
    ) -> Option<Page<(ObjectId, Version)>> {
        match self.listed(result)? {
            ReadResult::Scan(page) => Some(page),
            other => unreachable!("a scan gave {other:?}"),
        }
    }

    pub(super) fn clones(
        &mut self,
        result: Result<ReadResult, ReadError>,
    ) -> Option<Page<(ObjectId, Listed)>> {
        match self.listed(result)? {
            ReadResult::Clones(page) => Some(page),
            other => unreachable!("a read of clones gave {other:?}"),
        }
    }

    pub(super) fn digested(&mut self, result: Result<ReadResult, ReadError>) -> Option<Digests> {
        match self.listed(result)? {
            ReadResult::Digests(page) => Some(page),
            other => unreachable!("a scrub's read gave {other:?}"),
        }
    }

    pub(super) fn activate(&mut self, activation: Activation) -> Result<(), NoSharedEntry> {
        let Merged { ops, cases } = self.copy.activate(activation)?;
        cases.into_iter().for_each(|case| self.reached(case));
        self.commit(ops, Committed::Activation);
        Ok(())
    }

    pub(super) fn reached(&mut self, branch: Rare) {
        self.shared.notify(Notice::Rare(branch));
    }

    pub(super) fn warn(&mut self, text: String) {
        self.shared.notify(Notice::Warning { pg: self.pg, text });
    }

    /// Asks the monitor to make `acting` the acting set, in place of any earlier wish.
    pub(super) fn want_acting(&mut self, acting: &OsdSet) {
        let sets = &self.interval().sets;
        if *acting == sets.up {
            // Even if the up set acts already, an entry may be left whose other members are down.
            self.shared.wishes.want_pg_temp(self.pg, OsdSet::default());
        } else if *acting == sets.acting {
            self.shared.wishes.withdraw_pg_temp(self.pg);
        } else {
            self.shared.wishes.want_pg_temp(self.pg, acting.clone());
        }
    }

    /// An OSD that cannot list its objects cannot vouch for any of them, so it stops.
    fn listed(&mut self, result: Result<ReadResult, ReadError>) -> Option<ReadResult> {
        let text = |error| format!("cannot list the objects of PG {}: {error}", self.pg);
        result.map_err(|error| self.shared.notify(Notice::StoreFailed(text(error)))).ok()
    }

    fn host(&mut self) -> Host<'_> {
        Host { now: self.now, me: self.incarnation, map: self.map, shared: self.shared }
    }
}

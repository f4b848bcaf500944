//! All that a PG's role may see and do, beside its own state.

use shoal_map::{Interval, Intervals, Options, OsdId, OsdMap, PgId, Time, Version};
use shoal_protocol::monitor::Incarnation;
use shoal_protocol::object::{ObjectId, Page};
use shoal_protocol::peer::{PgMessage, ToPrimary, ToReplica};
use shoal_protocol::pg::{CopyId, Cursor};
use shoal_store_model::{Read, ReadError, ReadResult, StoreOp, Transaction};

use super::LocalCopy;
use crate::completion::{Committed, Owner, ReadFor};
use crate::shared::Shared;
use crate::{AfterCommit, AfterRead, Effect, Notice};

/// The OSD, as it lends itself to a PG for one call.
pub(crate) struct Host<'a> {
    pub(crate) now: Time,
    pub(crate) me: Incarnation,
    pub(crate) map: &'a OsdMap,
    pub(crate) shared: &'a mut Shared,
}

pub(super) struct Context<'a> {
    pub(super) now: Time,
    pub(super) me: OsdId,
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
    pub(super) fn send(self, pg: PgId, to: OsdId, message: PgMessage) {
        let Shared { links, effects, .. } = self.shared;
        if let Some(link) = links.to(self.me, to, self.map, effects) {
            effects.push(link.send(self.now, self.map.epoch(), CopyId::whole(pg), message));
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
        Self { now, me: me.osd, pg: owner.pg, map, intervals, copy, shared, incarnation: me, owner }
    }

    pub(super) fn interval(&self) -> &'a Interval {
        self.intervals.current()
    }

    pub(super) fn options(&self) -> &'a Options {
        self.map.options()
    }

    pub(super) fn send(&mut self, to: OsdId, message: ToReplica) {
        let pg = self.pg;
        self.host().send(pg, to, PgMessage::ToReplica(message));
    }

    pub(super) fn tell_primary(&mut self, message: ToPrimary) {
        if let Some(primary) = self.interval().sets.primary() {
            let pg = self.pg;
            self.host().send(pg, primary, PgMessage::ToPrimary(message));
        }
    }

    /// With no ops, this waits for the transactions before it.
    pub(super) fn commit(&mut self, ops: Vec<StoreOp>, step: Committed) {
        let transaction = Transaction { copy: CopyId::whole(self.pg), ops };
        let after = AfterCommit { owner: self.owner, step };
        self.shared.effects.push(Effect::Commit(transaction, after));
    }

    pub(super) fn read(&mut self, read: Read, purpose: ReadFor) {
        let after = AfterRead { owner: self.owner, purpose };
        self.shared.effects.push(Effect::Read(CopyId::whole(self.pg), read, after));
    }

    /// Commits `ops`, then lists the objects after a cursor as all transactions so far leave them.
    pub(super) fn commit_then_scan(&mut self, ops: Vec<StoreOp>, after: Cursor, purpose: ReadFor) {
        let limit = self.options().osd_backfill_scan_max;
        let scan = Read::Scan { hashes: self.copy.hashes, after, limit };
        self.commit(ops, Committed::ThenRead(scan, purpose));
    }

    /// An OSD that cannot list its objects cannot vouch for any of them, so it stops.
    pub(super) fn scanned(
        &mut self,
        result: Result<ReadResult, ReadError>,
    ) -> Option<Page<(ObjectId, Version)>> {
        match result {
            Ok(ReadResult::Scan(page)) => return Some(page),
            Ok(other) => unreachable!("a scan gave {other:?}"),
            Err(error) => {
                let text = format!("cannot list the objects of PG {}: {error}", self.pg);
                self.shared.notify(Notice::StoreFailed(text));
            }
        }
        None
    }

    pub(super) fn warn(&mut self, text: String) {
        self.shared.notify(Notice::Warning { pg: self.pg, text });
    }

    /// Asks the monitor to make `acting` the acting set, in place of any earlier wish.
    pub(super) fn want_acting(&mut self, acting: &[OsdId]) {
        let sets = &self.interval().sets;
        if acting == sets.up {
            // Even if the up set acts already, an entry may be left whose other members are down.
            self.shared.wishes.want_pg_temp(self.pg, Vec::new());
        } else if acting == sets.acting {
            self.shared.wishes.withdraw_pg_temp(self.pg);
        } else {
            self.shared.wishes.want_pg_temp(self.pg, acting.to_vec());
        }
    }

    fn host(&mut self) -> Host<'_> {
        Host { now: self.now, me: self.incarnation, map: self.map, shared: self.shared }
    }
}

//! A client's read in a coded pool: fetches one version from k shards, and decodes it.
//!
//! Writes go on meanwhile. A shard that has moved on gives the version from what it keeps to undo them,
//! and is not told to drop that until the read is over.
//!
//! An OSD that has not answered by the end of a read is asked for no more until it does. So reads go
//! round a stalled disk, and leave it no backlog.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use shoal_erasure::Code;
use shoal_map::{Holder, Version};
use shoal_protocol::client::{Answer, Outcome, Refusal};
use shoal_protocol::object::{Chunk, ObjectId, ObjectMeta, Progress, Wanted};
use shoal_protocol::peer::ToReplica;
use shoal_store_model::Read;

use super::Active;
use super::reads::{Reading, as_whole};
use crate::budget::Share;
use crate::completion::ReadFor;
use crate::pg::Context;
use crate::{Notice, Rare};

/// For each OSD, until the answers have left. The last read may pass it.
const MAX_GATHERING_BYTES: usize = 96 << 20;
/// So that a PG with a stalled member leaves room for others.
const MAX_GATHERING_BYTES_OF_PG: usize = 24 << 20;
/// What a read counts for beside its shards.
const OVERHEAD_BYTES: usize = 4 << 10;

#[derive(Debug)]
pub(super) struct Gather {
    pub(super) reading: Reading,
    object: ObjectId,
    meta: ObjectMeta,
    range: Range<u64>,
    code: Code,
    of_shards: Range<u64>,
    /// Those asked, and what has come.
    pieces: BTreeMap<Holder, Option<Bytes>>,
    failed: BTreeSet<Holder>,
    _of_pg: Share,
    of_osd: Share,
}

struct Decoded {
    data: Bytes,
    _of_osd: Share,
}

impl AsRef<[u8]> for Decoded {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Active {
    pub(super) fn gather(
        &mut self,
        cx: &mut Context<'_>,
        reading: Reading,
        (object, meta): (ObjectId, ObjectMeta),
        range: Range<u64>,
        (code, of_shards): (Code, Range<u64>),
    ) {
        let bytes =
            (of_shards.end - of_shards.start) as usize * code.data_shards() + OVERHEAD_BYTES;
        let Some(_of_pg) = self.requests.gathering.take(bytes, MAX_GATHERING_BYTES_OF_PG) else {
            return cx.shared.answer(reading.request.caller, Outcome::Busy);
        };
        let Some(of_osd) = cx.shared.gathering.take(bytes, MAX_GATHERING_BYTES) else {
            cx.shared.notify(Notice::NoRoomToGather);
            return cx.shared.answer(reading.request.caller, Outcome::Busy);
        };
        let (pieces, failed, id) = (BTreeMap::new(), BTreeSet::new(), cx.shared.new_id());
        self.ask_for_shards(
            cx,
            id,
            Gather {
                reading,
                object,
                meta,
                range,
                code,
                of_shards,
                pieces,
                failed,
                _of_pg,
                of_osd,
            },
        );
    }

    pub(super) fn is_gathered(&self, from: Holder, id: u64) -> bool {
        self.requests.gathers.contains_key(&id) || self.requests.overdue.contains_key(&(id, from))
    }

    pub(super) fn on_gathered(
        &mut self,
        cx: &mut Context<'_>,
        from: Holder,
        id: u64,
        mut chunks: Vec<Option<Chunk>>,
    ) {
        self.requests.overdue.remove(&(id, from));
        let Some(mut gather) = self.requests.gathers.remove(&id) else { return };
        let length = gather.of_shards.end - gather.of_shards.start;
        let is_right =
            |chunk: &Chunk| chunk.meta == gather.meta && chunk.data.len() as u64 == length;
        match chunks.pop().flatten().filter(is_right) {
            Some(chunk) => _ = gather.pieces.insert(from, Some(chunk.data.0)),
            None => {
                gather.pieces.remove(&from);
                gather.failed.insert(from);
                return self.ask_for_shards(cx, id, gather);
            }
        }
        let come = gather.pieces.iter().map(|(peer, piece)| Some((peer.shard, piece.clone()?)));
        let Some(shards) = come.collect::<Option<Vec<_>>>() else {
            return drop(self.requests.gathers.insert(id, gather));
        };
        let Gather { reading, object, meta, range, code, failed, of_osd: _of_osd, .. } = gather;
        for peer in failed {
            cx.reached(Rare::ReadAroundDamage);
            cx.warn(format!("{peer} cannot read {object:?}, so it is rebuilt from other shards"));
            self.repair_copy(cx, peer, &object, meta.version, reading.since);
        }
        let decoded = Decoded { data: code.decode(&shards, range), _of_osd };
        let (version, data) = (meta.version, Bytes::from_owner(decoded).into());
        self.conclude(
            cx,
            reading,
            Outcome::Done(Answer::Read { meta: as_whole(meta), data }),
            version,
        );
    }

    /// No read needs what undoes the entries up to here.
    pub(super) fn read_past(&self) -> Version {
        let (stats, gathers) = (self.requests.reading.values(), self.requests.gathers.values());
        let readings = stats.chain(gathers.map(|gather| &gather.reading));
        readings.map(|reading| reading.since).fold(self.writes.committed, Ord::min)
    }

    pub(super) fn expire_gathers(&mut self, cx: &mut Context<'_>) {
        let is_expired = |_: &u64, it: &mut Gather| !it.reading.request.caller.still_waits(cx.now);
        for (id, gather) in Vec::from_iter(self.requests.gathers.extract_if(.., is_expired)) {
            self.abandon(cx, id, &gather);
        }
    }

    fn abandon(&mut self, cx: &mut Context<'_>, id: u64, gather: &Gather) {
        for (&peer, _) in gather.pieces.iter().filter(|(_, piece)| piece.is_none()) {
            let share = cx.shared.overdue_pulls.entry(peer.osd).or_default().charge(1);
            self.requests.overdue.insert((id, peer), share);
        }
    }

    /// Data shards are asked first, as they need no decoding.
    fn ask_for_shards(&mut self, cx: &mut Context<'_>, id: u64, mut gather: Gather) {
        let wanted = gather.code.data_shards() - gather.pieces.len();
        let is_new = |peer: &Holder| {
            !gather.failed.contains(peer) && gather.pieces.keys().all(|it| it.shard != peer.shard)
        };
        let is_overdue =
            |peer: &Holder| cx.shared.overdue_pulls.get(&peer.osd).is_some_and(|it| it.used() > 0);
        let mut able = Vec::from_iter(self.holders_of(cx, &gather.object).filter(is_new));
        able.sort_by_key(|peer| (peer.shard, is_overdue(peer)));
        able.dedup_by_key(|peer| peer.shard);
        let has_enough = able.len() >= wanted;
        able.retain(|peer| !is_overdue(peer));
        if let Some(chosen) = able.get(..wanted) {
            chosen.iter().for_each(|&peer| gather.ask(cx, id, peer));
            return drop(self.requests.gathers.insert(id, gather));
        }

        self.abandon(cx, id, &gather);
        let Gather { reading, object, code, .. } = gather;
        if has_enough {
            cx.shared.answer(reading.request.caller, Outcome::Busy);
        } else if self.is_missing(cx, &object) {
            self.block(cx, object, reading.request);
        } else if self.is_outdated(cx, &reading) {
            self.serve(cx, reading.request);
        } else {
            let cause =
                format!("fewer than {} of the object's shards can be read", code.data_shards());
            self.conclude(cx, reading, Outcome::Refused(Refusal::Damaged(cause)), Version::ZERO);
        }
    }
}

impl Gather {
    fn ask(&mut self, cx: &mut Context<'_>, id: u64, peer: Holder) {
        let start = Progress { offset: self.of_shards.start, omap_after: None };
        let objects = vec![Wanted { start, ..Wanted::new(self.object.clone(), self.meta.version) }];
        let max_bytes = (self.of_shards.end - self.of_shards.start) as usize;
        if peer == cx.me {
            cx.read(Read::Chunks { objects, max_bytes }, ReadFor::Gather { read: id });
        } else {
            cx.send(peer, ToReplica::Pull { rop: id, objects, max_bytes });
        }
        self.pieces.insert(peer, None);
    }
}

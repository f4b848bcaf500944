//! A client's read in a coded pool: fetches one version from k shards, and decodes it.
//!
//! Writes go on meanwhile. A shard that has moved on gives the version from what it keeps to undo them,
//! and is not told to drop that until the read is over.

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
use crate::Rare;
use crate::budget::Share;
use crate::completion::ReadFor;
use crate::pg::Context;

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
    shares: [Share; 2],
}

struct Decoded {
    data: Bytes,
    _shares: [Share; 2],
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
        let of_pg = self.requests.gathering.take(bytes, MAX_GATHERING_BYTES_OF_PG);
        let Some(shares) =
            of_pg.zip(cx.shared.gathering.take(bytes, MAX_GATHERING_BYTES)).map(Into::into)
        else {
            return cx.shared.answer(reading.request.caller, Outcome::Busy);
        };
        let (pieces, failed, id) = (BTreeMap::new(), BTreeSet::new(), cx.shared.new_id());
        self.ask_for_shards(
            cx,
            id,
            Gather { reading, object, meta, range, code, of_shards, pieces, failed, shares },
        );
    }

    pub(super) fn on_gathered(
        &mut self,
        cx: &mut Context<'_>,
        from: Holder,
        id: u64,
        mut chunks: Vec<Option<Chunk>>,
    ) {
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
        let Gather { reading, object, meta, range, code, failed, shares: _shares, .. } = gather;
        for peer in failed {
            cx.reached(Rare::ReadAroundDamage);
            cx.warn(format!("{peer} cannot read {object:?}, so it is rebuilt from other shards"));
            self.repair_copy(cx, peer, &object, meta.version, reading.since);
        }
        let decoded = Decoded { data: code.decode(&shards, range), _shares };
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

    /// Data shards are asked first, as they need no decoding.
    fn ask_for_shards(&mut self, cx: &mut Context<'_>, id: u64, mut gather: Gather) {
        let (object, needed) = (&gather.object, gather.code.data_shards());
        let mut able: Vec<Holder> =
            self.holders_of(cx, object).filter(|it| !gather.failed.contains(it)).collect();
        able.sort_by_key(|peer| (!gather.pieces.contains_key(peer), peer.shard));
        for peer in able {
            if gather.pieces.len() == needed
                || gather.pieces.keys().any(|it| it.shard == peer.shard)
            {
                continue;
            }
            let start = Progress { offset: gather.of_shards.start, omap_after: None };
            let objects =
                vec![Wanted { start, ..Wanted::new(object.clone(), gather.meta.version) }];
            let max_bytes = (gather.of_shards.end - gather.of_shards.start) as usize;
            if peer == cx.me {
                cx.read(Read::Chunks { objects, max_bytes }, ReadFor::Gather { read: id });
            } else {
                cx.send(peer, ToReplica::Pull { rop: id, objects, max_bytes });
            }
            gather.pieces.insert(peer, None);
        }
        if gather.pieces.len() == needed {
            self.requests.gathers.insert(id, gather);
        } else if self.is_missing(cx, object) {
            self.block(cx, gather.object, gather.reading.request);
        } else if self.is_outdated(cx, &gather.reading) {
            self.serve(cx, gather.reading.request);
        } else {
            let cause = format!("fewer than {needed} of the object's shards can be read");
            self.conclude(
                cx,
                gather.reading,
                Outcome::Refused(Refusal::Damaged(cause)),
                Version::ZERO,
            );
        }
    }
}

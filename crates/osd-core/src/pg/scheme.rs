//! All that differs between a replicated PG and an erasure-coded one.

use std::ops::Range;

use bytes::Bytes;
use shoal_erasure::{CELL_BYTES, Code};
use shoal_map::{Holder, Interval, Shard};
use shoal_protocol::client::{Op, Patch, Refusal, Write};
use shoal_protocol::codec::Payload;
use shoal_protocol::object::{Chunk, Mutation, ObjectMeta, OmapUpdate, Whole};

#[derive(Clone, Copy, Debug)]
pub(super) enum Scheme {
    Copies,
    Coded(Code),
}

/// A write, as each copy applies it.
#[derive(Clone, Debug)]
pub(super) enum Split {
    Alike(Mutation),
    /// With the data that they were made from.
    ByShard(Vec<Mutation>, Payload),
}

impl Scheme {
    pub(super) fn of(interval: &Interval) -> Self {
        interval.erasure.map_or(Self::Copies, |erasure| Self::Coded(erasure.into()))
    }

    /// How many different copies of an object it takes to read it, or to make another.
    pub(super) fn needed(self) -> usize {
        match self {
            Self::Copies => 1,
            Self::Coded(code) => code.data_shards(),
        }
    }

    /// Whether clients' reads may come from this holder's store.
    pub(super) fn serves_reads(self, holder: Holder, interval: &Interval) -> bool {
        match self {
            Self::Copies => interval.sets.leader() == Some(holder),
            Self::Coded(_) => true,
        }
    }

    /// A write that reached only some shards cannot be passed on to the rest. So peering takes the
    /// oldest log, and each shard keeps what it needs to undo a write until all have it.
    pub(super) fn rolls_back(self) -> bool {
        matches!(self, Self::Coded(_))
    }

    /// What each copy stores of this much data.
    pub(super) fn stored_bytes(self, bytes: usize) -> usize {
        match self {
            Self::Copies => bytes,
            Self::Coded(code) => {
                code.shard_range(0..bytes as u64).end as usize + code.stripe_bytes() as usize
            }
        }
    }

    /// What to read from each source of a rop that carries this much.
    pub(super) fn chunk_bytes(self, bytes: usize) -> usize {
        match self {
            Self::Copies => bytes,
            Self::Coded(code) => (bytes / code.data_shards()).next_multiple_of(CELL_BYTES),
        }
    }

    /// Refuses what it cannot do, whatever the object.
    pub(super) fn admit(self, op: &Op) -> Result<(), Refusal> {
        let uses_omap = match op {
            Op::Write { write: Write::Patch(Patch { omap, .. }), .. } => {
                *omap != OmapUpdate::default()
            }
            op => matches!(op, Op::ReadOmap { .. }),
        };
        match self {
            Self::Coded(_) if uses_omap => Err(Refusal::Invalid(
                "an erasure-coded pool has no omap; use attributes, or a replicated pool".into(),
            )),
            _ => Ok(()),
        }
    }

    /// Also gives what the shards will record of the whole object. `current` is the primary's own.
    pub(super) fn split(
        self,
        mutation: Mutation,
        current: Option<&ObjectMeta>,
    ) -> Result<(Split, Option<Whole>), Refusal> {
        let Self::Coded(code) = self else { return Ok((Split::Alike(mutation), None)) };
        let old = || current.and_then(|meta| meta.whole.clone()).unwrap_or_default();
        let (old, data, attributes) = match mutation {
            Mutation::Replace { data, attributes } => (Whole::default(), data, attributes),
            Mutation::Patch { write: None, attributes, .. } => {
                (old(), Default::default(), attributes)
            }
            Mutation::Patch { write: Some((offset, data)), attributes, .. } => match old() {
                old if old.size == offset => (old, data, attributes),
                Whole { size, .. } => {
                    return Err(Refusal::Invalid(format!(
                        "an erasure-coded pool writes only at an object's end, which is byte \
                         {size}, not {offset}; append, or write the whole object"
                    )));
                }
            },
            other => return Ok((Split::Alike(other), None)),
        };
        let size = old.size + data.len() as u64;
        let tail_bytes = (size % code.stripe_bytes()) as usize;
        let from_data = tail_bytes.min(data.len());
        let tail = [&old.tail[..tail_bytes - from_data], &data[data.len() - from_data..]].concat();
        let (keeps, shards) = match code.shard_range(old.size..old.size) {
            last_stripe if data.is_empty() => (last_stripe.end, code.encode(&[], &[])),
            last_stripe => (last_stripe.start, code.encode(&old.tail, &data)),
        };
        let whole = Whole { size, tail };
        let of_shard = |data: Bytes| Mutation::Shard {
            keeps,
            data: data.into(),
            attributes: attributes.clone(),
            whole: whole.clone(),
        };
        Ok((Split::ByShard(shards.into_iter().map(of_shard).collect(), data), Some(whole)))
    }

    /// Each of `pieces` is one chunk as the `sources` hold it. Gives it as the `wanted` copies do.
    pub(super) fn rebuild(
        self,
        sources: &[Shard],
        pieces: Vec<Vec<Chunk>>,
        wanted: &[Shard],
    ) -> Vec<Vec<Chunk>> {
        let code = match self {
            Self::Coded(code) if sources.len() > 1 && !pieces.is_empty() => code,
            _ => {
                return pieces
                    .into_iter()
                    .map(|piece| vec![piece[0].clone(); wanted.len()])
                    .collect();
            }
        };
        // Stripes stand alone, so many small objects can share one decoding.
        let joined = |(at, &shard): (usize, &Shard)| match &pieces[..] {
            [only] => (shard, only[at].data.0.clone()),
            all => (shard, Vec::from_iter(all.iter().map(|it| &it[at].data[..])).concat().into()),
        };
        let mut rebuilt =
            code.rebuild(&Vec::from_iter(sources.iter().enumerate().map(joined)), wanted);
        let each = |piece: Vec<Chunk>| {
            let with = |data: &mut Bytes| Chunk {
                data: data.split_to(piece[0].data.len()).into(),
                ..piece[0].clone()
            };
            rebuilt.iter_mut().map(with).collect()
        };
        pieces.into_iter().map(each).collect()
    }

    /// Whether two sources' chunks are the same stretch of one object, in whole cells.
    pub(super) fn fit_together(one: &Chunk, other: &Chunk) -> bool {
        let mut edges =
            one.base.iter().flat_map(|base| &base.ranges).flat_map(|it| [it.start, it.end]);
        (&one.meta, &one.base, &one.next, one.data.len())
            == (&other.meta, &other.base, &other.next, other.data.len())
            && edges.all(|edge| edge.is_multiple_of(CELL_BYTES as u64))
            && one.data.len().is_multiple_of(CELL_BYTES)
    }

    /// For a read of these bytes, the code and what it needs of each shard, if the primary's own
    /// copy will not do.
    pub(super) fn to_gather(self, range: Range<u64>) -> Option<(Code, Range<u64>)> {
        match self {
            Self::Coded(code) if !range.is_empty() => Some((code, code.shard_range(range))),
            _ => None,
        }
    }

    pub(super) fn is_readable_alone(self) -> bool {
        self.needed() == 1
    }
}

impl Split {
    pub(super) fn coded(&self) -> Option<Payload> {
        match self {
            Self::Alike(_) => None,
            Self::ByShard(_, data) => Some(data.clone()),
        }
    }

    pub(super) fn of(&self, shard: Shard) -> &Mutation {
        match self {
            Self::Alike(mutation) => mutation,
            Self::ByShard(mutations, _) => &mutations[usize::from(shard.0)],
        }
    }
}

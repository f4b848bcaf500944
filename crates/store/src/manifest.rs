//! An object's manifest: which immutable extents make up its data. No I/O.

use std::collections::BTreeMap;
use std::iter::once;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shoal_map::Version;
use shoal_protocol::object::{Attributes, ObjectMeta, Whole};

use crate::records::Named;

/// How many neighbouring pieces one merge joins.
pub(crate) const MERGED_PIECES: usize = 8;
/// No value has this number, so a piece that names it reads as damaged.
pub(crate) const LOST_EXTENT: ExtentId = ExtentId::Value(u64::MAX);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// First, so that a scan need decode nothing else.
    pub version: Version,
    pub size: u64,
    pub attributes: Attributes,
    /// The number under which the omap's entries are kept, if it has had any.
    pub omap: Option<u64>,
    /// In order, without overlap. The gaps read as zeros.
    pub pieces: Vec<Piece>,
    pub extents: BTreeMap<ExtentId, Extent>,
    /// If not, no other manifest has ever listed its extents or its omap.
    pub may_share: bool,
    pub whole: Option<Whole>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub offset: u64,
    pub source: Source,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Source {
    Inline(Bytes),
    Extent(ExtentId, Range<u64>),
}

/// It does not name an owner, so that several manifests can list one extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum ExtentId {
    /// Within the engine.
    Value(u64),
    File(u64),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub length: u64,
    pub block_bytes: u64,
    /// The CRC-32C of each block of a file. A value carries its own.
    pub checksums: Vec<[u8; 4]>,
}

impl Manifest {
    pub(crate) fn meta(&self) -> ObjectMeta {
        ObjectMeta {
            version: self.version,
            size: self.size,
            attributes: self.attributes.clone(),
            whole: self.whole.clone(),
        }
    }

    pub(crate) fn named(&self) -> Named {
        Named {
            version: self.version,
            size: self.size,
            whole_size: self.whole.as_ref().map(|it| it.size),
        }
    }

    /// The ranges, in order, where the two have the same bytes of the same extent, or a hole.
    pub(crate) fn shared_with(&self, other: &Self) -> Vec<Range<u64>> {
        let origin = |piece: &Piece| match &piece.source {
            Source::Extent(LOST_EXTENT, _) | Source::Inline(_) => None,
            Source::Extent(id, part) => Some((*id, part.start.wrapping_sub(piece.offset))),
        };
        let mut shared = Vec::from_iter(self.pieces.iter().flat_map(|own| {
            let is_same = move |its: &Piece| origin(its).is_some() && origin(its) == origin(own);
            other.within(own.span()).filter(is_same).map(|its| its.span())
        }));
        shared.extend(self.holes().flat_map(|hole| {
            let both = move |its: Range<u64>| hole.start.max(its.start)..hole.end.min(its.end);
            other.holes().map(both).filter(|range| !range.is_empty())
        }));
        shared.sort_by_key(|range| range.start);
        shared
    }

    fn holes(&self) -> impl Iterator<Item = Range<u64>> {
        let starts = once(0).chain(self.pieces.iter().map(|piece| piece.span().end));
        let ends = self.pieces.iter().map(|piece| piece.offset).chain(once(self.size));
        starts.zip(ends).map(|(start, end)| start..end).filter(|hole| !hole.is_empty())
    }

    /// The parts of the pieces that lie within `range`.
    pub(crate) fn within(&self, range: Range<u64>) -> impl Iterator<Item = Piece> {
        let first = self.pieces.partition_point(|piece| piece.span().end <= range.start);
        self.pieces[first..].iter().map_while(move |piece| piece.clip(&range))
    }

    /// Makes `range` a hole, and returns the index at which pieces for it belong.
    pub(crate) fn punch(&mut self, range: Range<u64>) -> usize {
        let mut pieces: Vec<Piece> = self.within(0..range.start).collect();
        let index = pieces.len();
        pieces.extend(self.within(range.end..u64::MAX));
        self.pieces = pieces;
        index
    }

    pub(crate) fn inline_bytes(&self) -> usize {
        let length = |piece: &Piece| match &piece.source {
            Source::Inline(data) => data.len(),
            Source::Extent(..) => 0,
        };
        self.pieces.iter().map(length).sum()
    }

    pub(crate) fn attribute_bytes(&self) -> u64 {
        self.attributes.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum()
    }

    /// The spans that hold on to an extent of which more than half has been overwritten.
    pub(crate) fn wasteful_spans(&self) -> Vec<Range<u64>> {
        let live = self.live_bytes();
        let is_wasteful = |piece: &&Piece| match &piece.source {
            Source::Inline(_) => false,
            Source::Extent(id, _) => live[id] * 2 < self.extents[id].length,
        };
        self.pieces.iter().filter(is_wasteful).map(Piece::span).collect()
    }

    /// The span of the last pieces, if no one of them makes up half of it. A merge of such pieces
    /// at least doubles each, so an appended byte is copied only a logarithmic number of times.
    pub(crate) fn even_tail(&self) -> Option<Range<u64>> {
        let tail = self.pieces.last_chunk::<MERGED_PIECES>()?;
        let span = span_of(tail);
        let lengths = tail.iter().map(|piece| length_of(&piece.span()));
        let has_no_hole = lengths.clone().sum::<u64>() == length_of(&span);
        (has_no_hole && lengths.max()? * 2 <= length_of(&span)).then_some(span)
    }

    /// Every span that could be merged, the shortest first.
    pub(crate) fn merge_candidates(&self) -> Vec<Range<u64>> {
        let mut spans: Vec<_> = self.pieces.windows(MERGED_PIECES).map(span_of).collect();
        spans.sort_by_key(length_of);
        spans
    }

    /// Takes out the extents that no piece uses any more.
    pub(crate) fn take_unused(&mut self) -> Vec<(ExtentId, Extent)> {
        let live = self.live_bytes();
        self.extents.extract_if(.., |id, _| !live.contains_key(id)).collect()
    }

    fn live_bytes(&self) -> BTreeMap<ExtentId, u64> {
        let mut live = BTreeMap::new();
        for piece in &self.pieces {
            if let Source::Extent(id, part) = &piece.source {
                *live.entry(*id).or_default() += length_of(part);
            }
        }
        live
    }
}

impl Piece {
    /// Within the object.
    pub(crate) fn span(&self) -> Range<u64> {
        let length = match &self.source {
            Source::Inline(data) => data.len() as u64,
            Source::Extent(_, part) => length_of(part),
        };
        self.offset..self.offset + length
    }

    fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.offset.max(range.start), self.span().end.min(range.end));
        (start < end).then(|| {
            let (from, to) = (start - self.offset, end - self.offset);
            let source = match &self.source {
                Source::Inline(data) => Source::Inline(data.slice(from as usize..to as usize)),
                Source::Extent(id, part) => Source::Extent(*id, part.start + from..part.start + to),
            };
            Self { offset: start, source }
        })
    }
}

pub(crate) fn length_of(range: &Range<u64>) -> u64 {
    range.end - range.start
}

fn span_of(pieces: &[Piece]) -> Range<u64> {
    pieces[0].offset..pieces[pieces.len() - 1].span().end
}

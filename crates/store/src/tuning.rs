use std::time::Duration;

/// Choices that are no part of the format. Tests shrink them, so that rare paths become common.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// The most data that a manifest holds itself.
    pub inline_bytes: usize,
    /// A value of this size or more is flushed to a blob file.
    pub blob_bytes: usize,
    /// An extent of this size or more is a file.
    pub file_bytes: usize,
    /// Bounds what one write can have to copy.
    pub max_extent_bytes: usize,
    /// What one checksum of a file covers.
    pub block_bytes: usize,
    /// The most pieces in a manifest.
    pub max_pieces: usize,
    /// A small object is kept to one piece for each of these.
    pub piece_bytes: u64,
    /// A group takes no further transaction once it has this much.
    pub group_bytes: usize,
    /// The least number of a dropped omap's keys that one group removes.
    pub collect_keys: usize,
    pub memtable_bytes: u64,
    /// A flush begins when one of the journal's files passes this, or sooner if room is short.
    pub journal_bytes: u64,
    /// The least dead space that is worth a flush or a compaction, unless the store is small.
    pub compact_bytes: u64,
    /// Tidying can hold up writes, so most of it waits until there have been none for this long.
    /// An idle store also looks at its file system this often.
    pub quiet_after: Duration,
}

impl Tuning {
    pub(crate) const DEFAULT: Self = Self {
        inline_bytes: 512,
        blob_bytes: 1 << 10,
        file_bytes: 64 << 10,
        max_extent_bytes: 4 << 20,
        block_bytes: shoal_buffers::BLOCK_BYTES,
        max_pieces: 256,
        piece_bytes: 4 << 10,
        group_bytes: 16 << 20,
        collect_keys: 1024,
        memtable_bytes: 12 << 20,
        journal_bytes: 16 << 20,
        compact_bytes: 16 << 20,
        quiet_after: Duration::from_secs(1),
    };
}

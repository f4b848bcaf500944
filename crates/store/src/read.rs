//! Answers to [`Read`]s.

use std::sync::{Arc, PoisonError, RwLock};

use shoal_map::{HashRange, Version};
use shoal_protocol::client::KeyRange;
use shoal_protocol::object::{ByteRange, MAX_OMAP_BATCH_BYTES, ObjectId, OmapEntry, Page};
use shoal_protocol::pg::{CopyId, Cursor};
use shoal_store_model::{Read, ReadError, ReadResult};

use crate::courtesy::Courtesy;
use crate::engine::Via;
use crate::error::Result;
use crate::keys::{self, Kind, NUMBER_PREFIX_BYTES};
use crate::manifest::{ExtentId, Manifest, length_of};
use crate::view::{Entry, State, Through, View};

/// Reads the store from any thread, and is cheap to clone. Its calls block on the disk, but never
/// wait for a commit or for each other. They see only what has been synced.
#[derive(Clone)]
pub struct Reader {
    /// Locked only to copy or swap the pointer.
    latest: Arc<RwLock<Arc<View>>>,
}

/// The result of [`Reader::read_at_most`].
#[derive(Debug, PartialEq, Eq)]
pub enum Limited {
    Read(ReadResult),
    /// It would take up to this many bytes.
    Needs(usize),
}

impl Reader {
    pub fn read(&self, copy: CopyId, read: &Read) -> std::result::Result<ReadResult, ReadError> {
        match self.read_at_most(copy, read, usize::MAX)? {
            Limited::Read(result) => Ok(result),
            Limited::Needs(bytes) => unreachable!("{bytes} bytes are over no limit"),
        }
    }

    /// Lets a caller find room before it takes more than `max_bytes` of an object's data or omap
    /// into memory. The other kinds of read state their own limits, and are always answered.
    pub fn read_at_most(
        &self,
        copy: CopyId,
        read: &Read,
        max_bytes: usize,
    ) -> std::result::Result<Limited, ReadError> {
        self.view().read(copy, read, max_bytes)
    }

    /// As [`Self::read_at_most`], for an object that is at hand. `None` for any other read, for one
    /// that fails, and for one that would open an extent's file or fetch a value from the disk. It
    /// may still wait for a block of keys that no cache has.
    pub fn try_read(&self, copy: CopyId, read: &Read, max_bytes: usize) -> Option<Limited> {
        let Read::Object { object, range } = read else { return None };
        let result = read_object(
            &Through(&self.view(), Via::Memory),
            copy,
            object,
            *range,
            max_bytes,
            false,
        );
        result.ok().filter(|result| !matches!(result, Limited::Needs(bytes) if *bytes <= max_bytes))
    }

    pub(crate) fn new(view: Arc<View>) -> Self {
        Self { latest: Arc::new(RwLock::new(view)) }
    }

    pub(crate) fn view(&self) -> Arc<View> {
        Arc::clone(&self.latest.read().unwrap_or_else(PoisonError::into_inner))
    }

    pub(crate) fn publish(&self, view: Arc<View>) {
        *self.latest.write().unwrap_or_else(PoisonError::into_inner) = view;
    }
}

impl View {
    fn read(
        &self,
        copy: CopyId,
        read: &Read,
        max_bytes: usize,
    ) -> std::result::Result<Limited, ReadError> {
        self.answer(copy, read, max_bytes).map_err(|error| {
            let version = match read {
                Read::Object { object, .. } | Read::Omap { object, .. } => {
                    self.named(copy, object).ok().map(|named| named.version)
                }
                _ => None,
            };
            ReadError { version, ..error.into() }
        })
    }

    fn answer(&self, copy: CopyId, read: &Read, max_bytes: usize) -> Result<Limited> {
        Ok(Limited::Read(match read {
            Read::Object { object, range } => {
                return read_object(self, copy, object, *range, max_bytes, true);
            }
            Read::Omap { object, keys } => {
                let Some(manifest) = self.manifest(copy, object)? else {
                    return Ok(Limited::Read(ReadResult::Omap(None)));
                };
                let room = max_bytes.min(MAX_OMAP_BATCH_BYTES);
                let page = self.omap(&manifest, keys, room, false)?;
                if page.more && page.entries.len() < keys.limit && room < MAX_OMAP_BATCH_BYTES {
                    return Ok(Limited::Needs(MAX_OMAP_BATCH_BYTES));
                }
                ReadResult::Omap(Some((manifest.version, page)))
            }
            Read::List(range) => ReadResult::List(self.list(copy, range)?),
            Read::ListIn(snapshot, range) => {
                ReadResult::List(self.list_in(copy, *snapshot, range)?)
            }
            Read::ClonesOf(object) => ReadResult::Clones(self.clones_of(copy, object)?),
            Read::Clones { after, limit } => {
                ReadResult::Clones(self.clones(copy, after.as_ref(), *limit)?)
            }
            Read::Scan { hashes, after, limit } => {
                ReadResult::Scan(self.scan(copy, *hashes, after, *limit)?)
            }
            Read::Digests { hashes, after, limit, max_bytes, is_deep } => {
                let objects = self.entries(keys::objects(copy, *hashes, after));
                ReadResult::Digests(self.digests(copy, objects, *limit, *max_bytes, *is_deep)?)
            }
            Read::Chunks { objects, max_bytes } => {
                ReadResult::Chunks(self.chunks(copy, objects, *max_bytes))
            }
        }))
    }

    pub(crate) fn manifest(&self, copy: CopyId, object: &ObjectId) -> Result<Option<Manifest>> {
        self.record(&keys::object(copy, object))
    }

    fn scan(
        &self,
        copy: CopyId,
        hashes: HashRange,
        after: &Cursor,
        limit: usize,
    ) -> Result<Page<(ObjectId, Version)>> {
        let (mut entries, mut courtesy) = (Vec::<(ObjectId, Version)>::new(), Courtesy::new());
        for entry in self.entries(keys::objects(copy, hashes, after)) {
            courtesy.step();
            let (key, manifest) = entry.key_and_value()?;
            let object = keys::parse_object(&key)?;
            if entries.len() >= limit
                && entries.last().is_none_or(|last| last.0.name != object.name)
            {
                return Ok(Page { entries, more: true });
            }
            let version = match manifest.ok().and_then(|value| postcard::from_bytes(&value).ok()) {
                Some(version) => version,
                None => self.named(copy, &object)?.version,
            };
            entries.push((object, version));
        }
        Ok(Page { entries, more: false })
    }

    /// With `must_advance`, the first entry is taken however large it is.
    pub(crate) fn omap(
        &self,
        manifest: &Manifest,
        range: &KeyRange,
        max_bytes: usize,
        must_advance: bool,
    ) -> Result<Page<OmapEntry>> {
        let span = manifest.omap.and_then(|omap| keys::texts(Kind::Omap.numbered(omap), range));
        let (mut page, mut bytes) = (Page { entries: Vec::new(), more: false }, 0);
        for entry in self.entries(span) {
            if page.entries.len() == range.limit {
                return Ok(Page { more: true, ..page });
            }
            let (key, value) = entry.pair()?;
            let key = keys::parse_text(&key, NUMBER_PREFIX_BYTES)?;
            bytes += key.len() + value.len();
            let fits = bytes <= max_bytes || (must_advance && page.entries.is_empty());
            if !fits {
                return Ok(Page { more: true, ..page });
            }
            page.entries.push((key.to_owned(), value.into()));
        }
        Ok(page)
    }
}

fn read_object(
    state: &impl State,
    copy: CopyId,
    object: &ObjectId,
    range: ByteRange,
    max_bytes: usize,
    may_open_files: bool,
) -> Result<Limited> {
    let Some(manifest) = state.record::<Manifest>(&keys::object(copy, object))? else {
        return Ok(Limited::Read(ReadResult::Object(None)));
    };
    let range = range.within(manifest.size);
    let bytes = length_of(&range) as usize;
    let has_files = manifest.extents.keys().any(|id| matches!(id, ExtentId::File(_)));
    if bytes > max_bytes || (bytes > 0 && has_files && !may_open_files) {
        return Ok(Limited::Needs(bytes));
    }
    let data = state.data(&manifest, range)?;
    Ok(Limited::Read(ReadResult::Object(Some((manifest.meta(), data.into())))))
}

pub(crate) fn page<'a, T>(
    mut all: impl Iterator<Item = Entry<'a>>,
    limit: usize,
    parse: impl FnMut(Entry<'a>) -> Result<T>,
) -> Result<Page<T>> {
    let entries: Vec<T> = all.by_ref().take(limit).map(parse).collect::<Result<_>>()?;
    Ok(Page { more: entries.len() == limit && all.next().is_some(), entries })
}

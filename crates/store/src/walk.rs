use std::collections::VecDeque;

use shoal_map::{HashRange, Version};
use shoal_protocol::object::ObjectId;
use shoal_protocol::pg::{CopyId, Cursor};
use shoal_store_model::{CopyRecord, ReadError};

use crate::keys::{self, Kind};
use crate::manifest::Manifest;
use crate::read::Reader;
use crate::records::{Named, decode};
use crate::view::State;

const READ_BYTES: u64 = 1 << 20;

/// Goes through every object, copy by copy and in hash order, in bounded memory.
///
/// It holds on to nothing between two objects, so a slow caller keeps no space from coming back.
/// Each object is seen whole, as of the time at which it is reached.
pub struct Walk {
    reader: Reader,
    copies: VecDeque<(CopyId, HashRange)>,
    after: Cursor,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeldObject {
    pub copy: CopyId,
    pub object: ObjectId,
    pub version: Version,
    pub size: u64,
    /// Why the data could not be read to its end.
    pub damage: Option<ReadError>,
}

impl Reader {
    /// Over the copies that exist now and are `wanted`.
    pub fn walk(&self, wanted: impl Fn(CopyId) -> bool) -> Result<Walk, ReadError> {
        let mut copies = VecDeque::new();
        for entry in self.view().entries(Some(keys::under(Kind::Record.alone()))) {
            let (key, record) = entry.record::<CopyRecord>()?;
            copies.push_back((keys::parse_copy(&key)?, record.hashes));
        }
        copies.retain(|(copy, _)| wanted(*copy));
        Ok(Walk { reader: self.clone(), copies, after: Cursor::Start })
    }
}

impl Walk {
    /// Passes the next object's verified data to `sink`, part by part.
    pub fn next_object(
        &mut self,
        mut sink: impl FnMut(&[u8]),
    ) -> Result<Option<HeldObject>, ReadError> {
        let view = self.reader.view();
        while let Some(&(copy, hashes)) = self.copies.front() {
            let Some(entry) = view.entries(keys::objects(copy, hashes, &self.after)).next() else {
                self.copies.pop_front();
                self.after = Cursor::Start;
                continue;
            };
            let (key, manifest) = entry.key_and_value()?;
            let manifest = manifest.and_then(|value| decode::<Manifest>(&key, &value));
            let object = keys::parse_object(&key)?;
            self.after = Cursor::After(object.clone());
            let Named { version, size, .. } = match &manifest {
                Ok(manifest) => manifest.named(),
                Err(_) => view.named(copy, &object)?,
            };
            let read = manifest.and_then(|manifest| {
                (0..size).step_by(READ_BYTES as usize).try_for_each(|start| {
                    let part = view.data(&manifest, start..(start + READ_BYTES).min(size));
                    part.map(|part| sink(&part))
                })
            });
            let damage = read.err().map(ReadError::from);
            return Ok(Some(HeldObject { copy, object, version, size, damage }));
        }
        Ok(None)
    }
}

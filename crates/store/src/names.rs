//! Reads the two indexes by name: that of heads, and that of clones.

use std::ops::Bound::Excluded;

use shoal_protocol::client::KeyRange;
use shoal_protocol::object::{Listed, ObjectId, Page, SnapshotId};
use shoal_protocol::pg::CopyId;

use crate::error::Result;
use crate::keys::{self, COPY_PREFIX_BYTES, Kind};
use crate::read::page;
use crate::records::{Named, decode};
use crate::view::{Entry, View};

type Line = (ObjectId, Listed);

impl View {
    pub(crate) fn list(&self, copy: CopyId, range: &KeyRange) -> Result<Page<Listed>> {
        page(self.heads(copy, range), range.limit, |entry| Ok(self.line(copy, entry)?.1))
    }

    /// It steps over every name that the snapshot lacks.
    pub(crate) fn list_in(
        &self,
        copy: CopyId,
        snapshot: SnapshotId,
        range: &KeyRange,
    ) -> Result<Page<Listed>> {
        let line = |entry| self.line(copy, entry);
        let (mut heads, mut clones) =
            (self.heads(copy, range).map(line), self.entries(keys::clones(copy, range)).map(line));
        let (mut head, mut clone) = (heads.next().transpose()?, clones.next().transpose()?);
        let (mut entries, mut decided) = (Vec::new(), None);
        loop {
            // Each name's oldest clone comes first, and its head last.
            let next = match (&clone, &head) {
                (Some((clone, _)), Some((head, _))) if head.name < clone.name => None,
                _ => std::mem::replace(&mut clone, clones.next().transpose()?),
            };
            let (object, listed) = match next {
                Some(line) => line,
                None => match std::mem::replace(&mut head, heads.next().transpose()?) {
                    Some(line) => line,
                    None => return Ok(Page { entries, more: false }),
                },
            };
            if object.snapshot >= snapshot
                && decided.replace(object.name.clone()) != Some(object.name)
                && snapshot.follows(listed.version)
            {
                if entries.len() == range.limit {
                    return Ok(Page { entries, more: true });
                }
                entries.push(listed);
            }
        }
    }

    pub(crate) fn clones_of(&self, copy: CopyId, object: &ObjectId) -> Result<Page<Line>> {
        let all = self.entries(Some(keys::under(keys::clones_of(copy, &object.name))));
        page(all, usize::MAX, |entry| self.line(copy, entry))
    }

    pub(crate) fn clones(
        &self,
        copy: CopyId,
        after: Option<&ObjectId>,
        limit: usize,
    ) -> Result<Page<Line>> {
        let (first, end) = keys::under(Kind::Clone.of_copy(copy));
        let first = after.map_or(first, |after| Excluded(keys::index(copy, after)));
        page(self.entries(Some((first, end))), limit, |entry| self.line(copy, entry))
    }

    fn heads(&self, copy: CopyId, range: &KeyRange) -> impl Iterator<Item = Entry<'_>> + use<'_> {
        self.entries(keys::texts(Kind::Name.of_copy(copy), range))
    }

    /// If the index's own record is damaged, the manifest says the same.
    fn line(&self, copy: CopyId, entry: Entry) -> Result<Line> {
        let (key, value) = entry.key_and_value()?;
        let object = match key[0] == Kind::Clone as u8 {
            true => keys::parse_clone(&key)?,
            false => ObjectId::head(keys::parse_name(&key, COPY_PREFIX_BYTES)?),
        };
        let named: Named = (value.and_then(|value| decode(&key, &value)))
            .or_else(|_| self.named(copy, &object))?;
        Ok((object.clone(), named.listed(object.name)))
    }
}

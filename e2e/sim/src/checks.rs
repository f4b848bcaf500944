//! What must hold at every step, and what must hold of a healed cluster.

use std::collections::BTreeMap;
use std::time::Duration;

use shoal_map::PgId;
use shoal_protocol::object::{Chunk, Progress};
use shoal_protocol::pg::{CopyId, Cursor};
use shoal_store_model::{Read, ReadResult, StoredCopy};

use crate::Cluster;
use crate::cluster::PATIENCE;

/// An object whole, as a disk holds it.
pub type StoredObject = Chunk;

/// Local slots, remote slots and rops in use.
pub(crate) type Load = [usize; 3];

impl Cluster {
    /// Waits until every PG is clean and nothing is left over, then compares the disks.
    pub fn wait_clean(&mut self) {
        self.wait_for("every PG to be clean, with no pg_temp, stray or slot left", Self::is_clean);
        self.compare_disks();
    }

    /// The same for a large cluster, where a look at every PG after each event takes too long.
    pub fn wait_clean_in_strides(&mut self) {
        let limit = self.now() + PATIENCE;
        while !self.is_clean() {
            assert!(self.now() < limit, "waited in vain for every PG\n{:?}", self.status());
            self.run_for(Duration::from_millis(500));
        }
        self.compare_disks();
    }

    pub(crate) fn is_clean(&self) -> bool {
        self.map().pg_temp().is_empty()
            && self.running().all(|osd| self.load(osd) == [0; 3])
            && self.map().pgs().all(|pg| self.state(pg) == "active+clean")
            && self.running().all(|osd| !self.has_stray(osd))
    }

    pub(crate) fn compare_disks(&self) {
        for pg in self.map().pgs() {
            let acting = self.sets(pg).1;
            let first = self.stored_objects(acting[0], pg);
            for &osd in &acting {
                assert_eq!(self.stored_objects(osd, pg), first, "PG {pg} differs on osd.{osd}");
                let copy = self.stored_copy(osd, pg).expect("an acting member has a copy");
                assert_eq!((copy.missing, copy.record.last_backfill), (Vec::new(), Cursor::End));
            }
        }
    }

    pub fn stored_copy(&self, osd: u32, pg: PgId) -> Option<StoredCopy> {
        self.osds[osd as usize].disk.store.copies().into_iter().find(|copy| copy.id.pg == pg)
    }

    /// By name.
    pub fn stored_objects(&self, osd: u32, pg: PgId) -> BTreeMap<String, StoredObject> {
        let Some(copy) = self.stored_copy(osd, pg) else { return BTreeMap::new() };
        let read = |read| self.osds[osd as usize].disk.store.read(CopyId::whole(pg), &read);
        let scan =
            Read::Scan { hashes: copy.record.hashes, after: Cursor::Start, limit: usize::MAX };
        let Ok(ReadResult::Scan(page)) = read(scan) else { unreachable!() };
        let objects = page.entries.into_iter().map(|(id, _)| (id, Progress::default())).collect();
        let Ok(ReadResult::Chunks(chunks)) = read(Read::Chunks { objects, max_bytes: 1 << 40 })
        else {
            unreachable!()
        };
        chunks.into_iter().flatten().map(|chunk| (chunk.object.name.to_string(), chunk)).collect()
    }

    /// What this OSD's own disk holds under the name.
    pub fn stored(&self, osd: u32, name: &str) -> Option<String> {
        let object = self.map().pgs().find_map(|pg| self.stored_objects(osd, pg).remove(name))?;
        Some(String::from_utf8_lossy(&object.data).into_owned())
    }

    pub(crate) fn load(&self, osd: u32) -> Load {
        self.core(osd).map_or([0; 3], |core| {
            let (local, remote) = core.slots_held();
            [local, remote, core.rops_active()]
        })
    }

    /// A limit that has been lowered may still be passed by earlier grants, but by no new one.
    pub(crate) fn check_limits(&self, osd: u32, before: Load) {
        let Some(options) = self.core(osd).and_then(|core| Some(core.map()?.options())) else {
            return;
        };
        let (slots, after) = (options.osd_max_backfills, self.load(osd));
        let limits = [slots, slots, options.osd_recovery_max_active];
        assert!(
            (0..3).all(|kind| after[kind] <= limits[kind].max(before[kind])),
            "osd.{osd} went from {before:?} to {after:?} slots and rops, with limits {limits:?}"
        );
    }

    fn running(&self) -> impl Iterator<Item = u32> {
        (0..self.osds.len() as u32).filter(|&osd| self.is_running(osd) && self.is_up(osd))
    }

    fn has_stray(&self, osd: u32) -> bool {
        let copies = self.osds[osd as usize].disk.store.copies();
        copies
            .iter()
            .any(|copy| !self.id(osd).is_some_and(|id| self.map().is_member(copy.id.pg, id)))
    }
}

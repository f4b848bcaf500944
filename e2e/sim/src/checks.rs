//! What must hold at every step, and what must hold of a healed cluster.

use std::collections::BTreeMap;
use std::time::Duration;

use shoal_erasure::Code;
use shoal_map::{Holder, PgId, Shard};
use shoal_protocol::object::{Chunk, SnapshotId, Wanted};
use shoal_protocol::pg::{CopyId, Cursor};
use shoal_store_model::{Read, ReadResult, StoredCopy};

use crate::Cluster;
use crate::cluster::PATIENCE;
use crate::journal::versions_on;

/// An object whole, as a disk holds it.
pub type StoredObject = Chunk;

type Objects = BTreeMap<String, StoredObject>;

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
            && self.running().all(|osd| !self.has_leftovers(osd))
    }

    pub(crate) fn compare_disks(&self) {
        for pg in self.map().pgs() {
            let pool = self.map().pool_of(pg).expect("it exists");
            let mut held = Vec::new();
            for (osd, id) in self.acting_copies(pg) {
                let copy =
                    self.stored_copies(osd).find(|it| it.id == id).expect("a member has a copy");
                held.push((id.shard, self.objects_of(osd, &copy)));
                assert_eq!((copy.missing, copy.record.last_backfill), (Vec::new(), Cursor::End));
            }
            for (at, (shard, objects)) in held.iter().enumerate() {
                let expected = match pool.erasure {
                    Some(erasure) => rebuilt(erasure.into(), &held, *shard),
                    None => held[0].1.clone(),
                };
                assert_eq!(*objects, expected, "PG {pg} differs at position {at}");
            }
            for StoredObject { object, meta, .. } in held[0].1.values() {
                let mut snapshots = pool.snapshots.iter().map(|it| SnapshotId::from(it.epoch));
                assert!(
                    object.is_head()
                        || snapshots.any(|it| it <= object.snapshot && it.follows(meta.version)),
                    "{object:?} is in no snapshot, and has not been trimmed"
                );
            }
        }
    }

    pub(crate) fn acting_copies(&self, pg: PgId) -> Vec<(u32, CopyId)> {
        let copy = |Holder { osd, shard }| Some((self.number(osd)?, CopyId { pg, shard }));
        self.map().sets(pg).acting_holders().filter_map(copy).collect()
    }

    /// The first, if the OSD has several shards.
    pub fn stored_copy(&self, osd: u32, pg: PgId) -> Option<StoredCopy> {
        self.stored_copies(osd).find(|copy| copy.id.pg == pg)
    }

    pub(crate) fn stored_copies(&self, osd: u32) -> impl Iterator<Item = StoredCopy> + use<> {
        self.osds[osd as usize].disk.store.copies().into_iter()
    }

    /// By name, which for a clone ends in `@` and its id.
    pub fn stored_objects(&self, osd: u32, pg: PgId) -> Objects {
        self.stored_copy(osd, pg).map(|copy| self.objects_of(osd, &copy)).unwrap_or_default()
    }

    fn objects_of(&self, osd: u32, copy: &StoredCopy) -> Objects {
        let store = &self.osds[osd as usize].disk.store;
        let all = versions_on(store, copy).into_iter();
        let objects = all.map(|(id, version)| Wanted::new(id, version)).collect();
        let read = Read::Chunks { objects, max_bytes: 1 << 40 };
        let Ok(ReadResult::Chunks(chunks)) = store.read(copy.id, &read) else { unreachable!() };
        chunks.into_iter().flatten().map(|chunk| (chunk.object.label(), chunk)).collect()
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

    fn has_leftovers(&self, osd: u32) -> bool {
        self.stored_copies(osd).any(|copy| {
            !copy.undo.is_empty() || !self.acting_copies(copy.id.pg).contains(&(osd, copy.id))
        })
    }
}

/// What a shard must hold, by the first k of `held`.
fn rebuilt(code: Code, held: &[(Shard, Objects)], shard: Shard) -> Objects {
    let mut objects = held[0].1.clone();
    for (name, object) in &mut objects {
        let data = |(shard, objects): &(Shard, Objects)| {
            let its = objects.get(name).filter(|it| it.meta == object.meta);
            (*shard, its.unwrap_or_else(|| panic!("{shard:?} differs on {name}")).data.0.clone())
        };
        let have: Vec<_> = held[..code.data_shards()].iter().map(data).collect();
        object.data = code.rebuild(&have, &[shard]).remove(0).into();
    }
    objects
}

//! What a cluster shows of itself: PG states, reservers, metrics and disks.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;

use sha2::{Digest, Sha256};
use shoal_erasure::Code;
use shoal_map::Erasure;
use shoal_protocol::api::{InventoryLine, PgSummary, Reservations, ReserverDump};

use super::{Cluster, Http, Objects, POOL, eventually, only_if};

impl Cluster {
    pub(crate) async fn pgs_where(
        &self,
        what: &str,
        holds: impl Fn(&PgSummary) -> bool,
    ) -> Vec<PgSummary> {
        eventually(what, async || {
            let pgs: Vec<PgSummary> = self.monitor().try_get("/v1/pgs").await?;
            only_if(pgs, |pgs| !pgs.is_empty() && pgs.iter().all(&holds))
                .map_err(|pgs| format!("{pgs:?}"))
        })
        .await
    }

    pub(crate) async fn clean(&self) -> Vec<PgSummary> {
        self.pgs_where("every PG to be clean", |pg| pg.state == "active+clean").await
    }

    /// Waits until the PGs are clean, the reservers are empty, and the running OSDs' disks hold
    /// `objects` and nothing else, with one true copy on each of three acting OSDs.
    pub(crate) async fn healed(&self, objects: &Objects) {
        let digests: BTreeMap<&str, String> = objects
            .iter()
            .map(|(name, data)| (name.as_str(), hex::encode(Sha256::digest(data))))
            .collect();
        eventually("the disks to hold exactly the true copies", async || {
            let pgs = self.clean().await;
            let mut holders: BTreeMap<String, BTreeSet<usize>> = BTreeMap::new();
            for (index, osd) in self.running_osds() {
                osd.holds_no_slot().await?;
                for copy in osd.inventory().await {
                    let acting = &pgs.iter().find(|pg| pg.pgid == copy.pgid).unwrap().acting;
                    if !acting.iter().any(|osd| osd.0 as usize == index) {
                        return Err(format!("osd.{index} still has the stray {copy:?}"));
                    }
                    // A clean PG has no excuse, so these do not wait.
                    assert_eq!(copy.pool, POOL);
                    assert_eq!(
                        copy.sha256.as_ref(),
                        digests.get(&*copy.name),
                        "osd.{index}: {copy:?}"
                    );
                    assert_eq!(copy.size, objects[&copy.name].len() as u64);
                    assert!(holders.entry(copy.name).or_default().insert(index));
                }
            }
            for name in objects.keys() {
                assert_eq!(holders.get(name).map_or(0, BTreeSet::len), 3, "copies of {name}");
            }
            Ok(())
        })
        .await;
        assert_eq!(self.map().await.pg_temp, []);
    }

    /// Waits until the running OSDs have each shard of each object once, with its true bytes, and
    /// nothing else.
    pub(crate) async fn has_every_shard(&self, erasure: Erasure, objects: &Objects) {
        let mut expected = Vec::new();
        for (name, data) in objects {
            for (shard, data) in (0..).zip(Code::from(erasure).encode(data, &[])) {
                let digest = hex::encode(Sha256::digest(&data));
                expected.push((name.clone(), Some(shard), data.len() as u64, Some(digest)));
            }
        }
        eventually("one of each shard", async || {
            self.clean().await;
            let mut found = Vec::new();
            for (_, osd) in self.running_osds() {
                osd.holds_no_slot().await?;
                let lines = osd.inventory().await.into_iter();
                found.extend(lines.map(|it| (it.name, it.shard, it.size, it.sha256)));
            }
            found.sort();
            only_if(found, |found| *found == expected).map_err(|found| format!("{found:?}"))
        })
        .await;
        assert_eq!(self.map().await.pg_temp, []);
    }

    /// What the running OSDs' files of large extents take on disk.
    pub(crate) fn extent_bytes(&self) -> u64 {
        let folders = self
            .running_osds()
            .map(|(index, _)| self.site.path(&format!("osd-{index}/store/extents")));
        let entries = folders.flat_map(walkdir::WalkDir::new).flatten();
        let files = entries.filter_map(|entry| entry.metadata().ok()).filter(|it| it.is_file());
        files.map(|file| file.blocks() * 512).sum()
    }

    pub(crate) async fn assert_holds(&self, objects: &Objects) {
        let pool = self.pool();
        for (name, data) in objects {
            assert!(pool.get(name).await.unwrap().data == data, "{name} differs");
        }
    }

    pub(crate) fn running_osds(&self) -> impl Iterator<Item = (usize, &Http)> {
        self.osds
            .iter()
            .enumerate()
            .filter(|(index, _)| self.running.contains_key(&format!("osd-{index}")))
    }
}

impl Http {
    async fn holds_no_slot(&self) -> Result<(), String> {
        for reserver in self.reservers().await {
            only_if(reserver, |dump| dump.in_progress.is_empty() && dump.queues.is_empty())
                .map_err(|dump| format!("{} has {dump:?}", self.address))?;
        }
        Ok(())
    }

    pub(crate) async fn inventory(&self) -> Vec<InventoryLine> {
        let reply = self.call("GET /v1/admin/inventory").await.ok();
        reply.text().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The local one, and the remote one.
    pub(crate) async fn reservers(&self) -> [ReserverDump; 2] {
        let dump: Reservations =
            self.try_get("/v1/admin/dump_recovery_reservations").await.unwrap();
        [dump.local_reservations, dump.remote_reservations]
    }

    /// The sum of the series of `name` that have all of `labels`.
    pub(crate) async fn metric(&self, name: &str, labels: &[&str]) -> u64 {
        let reply = self.call("GET /metrics").await.ok();
        let is_wanted = |line: &&str| {
            line.split(['{', ' ']).next() == Some(name)
                && labels.iter().all(|label| line.contains(label))
        };
        let values = reply
            .text()
            .lines()
            .filter(is_wanted)
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no metric {name} {labels:?}")) as u64
    }

    /// The objects and bytes that this OSD has received by `kind`: `recovery` or `backfill`.
    pub(crate) async fn received(&self, kind: &str) -> (u64, u64) {
        let label = format!("kind=\"{kind}\"");
        let objects = self.metric("shoal_recovered_objects_total", &[&label]).await;
        (objects, self.metric("shoal_recovered_bytes_total", &[&label]).await)
    }
}

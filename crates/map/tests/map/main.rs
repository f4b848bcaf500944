//! The osdmap's promises, through its public interface.

mod golden;
mod history;
mod intervals;
mod names;
mod placement;
mod shards;

use std::sync::Arc;

use shoal_map::*;
use uuid::Uuid;

const PG: PgId = PgId { pool: PoolId(1), seed: 0 };

/// An OSD's zone, its host within that zone, and its weight.
type Site = (u32, u32, u64);

/// A history that ends at epoch 2, with one pool, and an OSD up and in at each site.
fn cluster(sites: &[Site], size: u8, pg_num: u32) -> MapHistory {
    let mut history = MapHistory::new(OsdMap::new(ClusterId::default()));
    let osds = (0..).zip(sites).flat_map(|(osd, &site)| join(osd, site));
    advance(&mut history, osds.chain([Change::SetPool(pool(size, pg_num))]));
    history
}

fn advance(history: &mut MapHistory, changes: impl IntoIterator<Item = Change>) {
    let (epoch, changes) = (history.latest().epoch().next(), changes.into_iter().collect());
    history.push(Arc::new(Increment { epoch, unix_time_ms: 0, changes }));
}

fn pool(size: u8, pg_num: u32) -> Pool {
    Pool { size, min_size: size - size / 2, pg_num, ..Pool::new(PG.pool, "data", Epoch(2)) }
}

fn join(osd: u32, site: Site) -> [Change; 2] {
    [boot(osd, site), Change::In { osd: OsdId(osd) }]
}

fn boot(osd: u32, (zone, host, weight): Site) -> Change {
    Change::Boot {
        osd: OsdId(osd),
        uuid: Uuid::from_u128(osd.into()),
        nonce: 0,
        address: format!("127.0.0.1:{osd}"),
        seat: String::new(),
        location: Location { zone: format!("z{zone}"), host: format!("h{host}") },
        weight,
    }
}

fn down(osd: u32) -> Change {
    Change::Down { osd: OsdId(osd), reason: DownReason::Stopped }
}

fn out(osd: u32) -> Change {
    Change::Out { osd: OsdId(osd), automatic: false }
}

fn ids(osds: &[u32]) -> Vec<OsdId> {
    osds.iter().copied().map(OsdId).collect()
}

/// For each PG.
fn placements(history: &MapHistory) -> Vec<Vec<u32>> {
    let map = history.latest();
    map.pgs().map(|pg| map.placed(pg).iter().map(|osd| osd.0).collect()).collect()
}

fn set(osds: &[u32]) -> OsdSet {
    ids(osds).into_iter().collect()
}

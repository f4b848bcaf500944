//! The default release, for tests.

use serde_json::{from_value, json};
use shoal_protocol::api::{
    ClusterUsage, ObjectCounts, OsdMapView, OsdView, RecoveryRate, Redundancy, Status,
};

const UUID: &str = "00000000-0000-0000-0000-000000000000";

pub(crate) fn osd(id: u32, seat: u32) -> OsdView {
    let osd = json!({
        "id": id, "uuid": UUID, "address": "", "host": "", "zone": "",
        "seat": format!("shoal-osd-{seat}"), "weight": 1024, "reweight": 1.0, "lost": false,
        "up": true, "in": true, "up_from": 2, "up_thru": 2, "down_at": 0,
    });
    from_value(osd).unwrap()
}

pub(crate) fn map() -> OsdMapView {
    let map = json!({
        "cluster": UUID, "epoch": 10, "flags": [], "pg_temp": [], "pg_upmap": [],
        "osds": Vec::from_iter((0..4).map(|id| osd(id, id))),
        "pools": [
            {
                "id": 1, "name": "data", "size": 3, "min_size": 2, "pg_num": 8,
                "recovery_priority": 0, "snapshots": [],
            },
        ],
    });
    from_value(map).unwrap()
}

pub(crate) fn status() -> Status {
    let status = json!({
        "cluster": UUID, "health": "HEALTH_OK", "checks": [], "epoch": 10, "pools": 1,
        "monitors": {"total": 3, "leader": "a", "quorum": ["a", "b", "c"]},
        "osds": {"total": 4, "up": 4, "in": 4},
        "pgs": {"total": 8, "by_state": {"active+clean": 8}},
        "objects": ObjectCounts::default(), "usage": ClusterUsage::default(),
        "recovery": RecoveryRate::default(), "redundancy": Redundancy::default(),
    });
    from_value(status).unwrap()
}

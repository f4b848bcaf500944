//! Bad requests and bad frames get the contract's error, and change nothing.
//!
//! Every test also fails if a daemon has ended or panicked by its close.

use crc_fast::crc32_iscsi;
use shoal_protocol::PROTOCOL_VERSION;

use crate::harness::{Cluster, Objects, Wire, random_bytes, random_objects};

const KEPT: &str = "/v1/pools/data/objects/kept";

async fn cluster_with_an_object() -> (Cluster, Objects, String) {
    let cluster = Cluster::start(1, 3).await;
    let etag = cluster.osds[0].send(&format!("PUT {KEPT}"), &[], "precious").await.ok().etag();
    (cluster, [("kept".to_owned(), "precious".into())].into(), etag)
}

async fn assert_unchanged(cluster: &Cluster, objects: &Objects, etag: &str) {
    assert_eq!(cluster.osds[0].call(&format!("GET {KEPT}")).await.ok().etag(), etag);
    cluster.healed(objects).await;
}

#[tokio::test]
async fn bad_names_sizes_ranges_and_headers_are_refused() {
    let (cluster, objects, etag) = cluster_with_an_object().await;
    let osd = &cluster.osds[0];
    let (too_long, large_value) = ("n".repeat(1025), "v".repeat(17 << 10));
    for (status, request) in [
        (400, "PUT /v1/pools/data/objects/".to_owned()),
        (400, format!("PUT /v1/pools/data/objects/{too_long}")),
        (400, "PUT /v1/pools/data/objects/%FF".to_owned()),
        (404, "PUT /v1/pools/absent/objects/kept".to_owned()),
        (400, format!("PUT {KEPT}?offset=-1")),
        (400, format!("PUT {KEPT}?offset=1.5")),
        (400, format!("PUT {KEPT}?offset=99999999999999999999")),
        (413, format!("PUT {KEPT}?offset=18446744073709551615")),
        (413, format!("PUT {KEPT}?offset=67108864")),
        (400, format!("PUT {KEPT}?offset=1&append=true")),
        (400, format!("PUT {KEPT}?append=perhaps")),
        (400, format!("PUT {KEPT}?ofset=1")),
        (405, format!("POST {KEPT}")),
        (400, "PATCH /v1/pools/data/attributes/kept".to_owned()),
        (400, "PATCH /v1/pools/data/omap/kept".to_owned()),
        (400, "PUT /v1/pools/data/omap/kept?key=".to_owned()),
        (400, "DELETE /v1/pools/data/omap/kept".to_owned()),
        (400, "GET /v1/pools/data/objects?limit=0".to_owned()),
        (400, "GET /v1/pools/data/objects?limit=many".to_owned()),
        (400, format!("GET /v1/pools/data/objects?prefix={too_long}")),
        (400, "GET /v1/admin/pgs/first".to_owned()),
        (400, "GET /v1/peer".to_owned()),
        (404, "GET /v2".to_owned()),
    ] {
        osd.send(&request, &[], if request.starts_with("GET") { "" } else { "junk" })
            .await
            .refused(status);
    }
    for (status, header) in [
        (400, ("If-Match", "\"unclosed")),
        (412, ("If-Match", "\"not-a-version\"")),
        (400, ("Idempotency-Key", "")),
        (400, ("X-Shoal-Meta-", "nameless")),
        (413, ("X-Shoal-Meta-Large", &large_value)),
    ] {
        osd.send(&format!("PUT {KEPT}"), &[header], "junk").await.refused(status);
    }
    for range in ["bytes=8-", "bytes=5-2", "bytes=-0", "bytes=a-b", "bytes=99999999999999999999-"] {
        osd.send(&format!("GET {KEPT}"), &[("Range", range)], "").await.refused(416);
    }
    // Far more than a socket buffers, so the sender finishes only if it is read to its end.
    let refused = format!("PUT {KEPT}?offset=-1");
    let mut wire = Wire::open(osd.address, &refused, &["Content-Length: 33554432"]).await;
    wire.send(&random_bytes(32 << 20)).await;
    assert_eq!(wire.status().await, 400);
    assert_unchanged(&cluster, &objects, &etag).await;
}

#[tokio::test]
async fn an_upload_that_is_cut_off_leaves_the_old_object() {
    let (cluster, objects, etag) = cluster_with_an_object().await;
    let large = random_bytes(1 << 20);
    let uploads: [(&str, &[u8]); 5] = [
        ("Content-Length: 10", b""),
        ("Content-Length: 10", b"123456789"),
        ("Content-Length: 2000000", &large),
        ("Transfer-Encoding: chunked", b"5\r\nwhole\r\n"),
        ("Transfer-Encoding: chunked", b"5\r\nwhole\r\nnot a length\r\n"),
    ];
    for route in [KEPT, &format!("{KEPT}?append=true"), "/v1/pools/data/objects/new"] {
        for (framing, part) in uploads {
            let mut wire =
                Wire::open(cluster.osds[0].address, &format!("PUT {route}"), &[framing]).await;
            wire.send(part).await;
            wire.finish_sending().await;
            assert!(!wire.closed().await.starts_with(b"HTTP/1.1 2"), "{route} {framing}");
        }
    }
    assert_unchanged(&cluster, &objects, &etag).await;
}

#[tokio::test]
async fn bad_options_pool_settings_and_json_leave_the_epoch_alone() {
    let cluster = Cluster::start(1, 3).await;
    let (monitor, before) = (cluster.monitor(), cluster.map().await);
    let nested = "[".repeat(100_000);
    for body in
        ["", "-1", "1.5", "1025", "1e999", "\"four\"", "true", "null", "[4]", "4 4", "{", &nested]
    {
        monitor.send("PUT /v1/config/osd_max_backfills", &[], body.to_owned()).await.refused(400);
    }
    for body in [
        r#"{"size": 0}"#,
        r#"{"size": 11}"#,
        r#"{"size": 300}"#,
        r#"{"size": -1}"#,
        r#"{"size": "3"}"#,
        r#"{"min_size": 0}"#,
        r#"{"size": 2, "min_size": 3}"#,
        r#"{"recovery_priority": 11}"#,
        r#"{"sise": 3}"#,
        r#"{"size": 3"#,
        "[3, 2, 32, 0]",
        "3",
    ] {
        for pool in ["data", "new"] {
            monitor.send(&format!("PUT /v1/pools/{pool}"), &[], body).await.refused(400);
        }
    }
    for (status, request, body) in [
        (400, "PUT /v1/config/no_such_option", "1"),
        (400, "PUT /v1/config/nearfull_ratio", "1.5"),
        (400, "PUT /v1/pools/new", r#"{"pg_num": 0}"#),
        (400, "PUT /v1/pools/new", r#"{"pg_num": 4294967295}"#),
        (409, "PUT /v1/pools/data", r#"{"pg_num": 16}"#),
        (400, "PUT /v1/pools/a%20b", ""),
        (400, "PUT /v1/pools/%FF", ""),
        (409, "DELETE /v1/pools/data", ""),
        (400, "DELETE /v1/pools/data?confirm=maybe", ""),
        (404, "DELETE /v1/pools/absent?confirm=true", ""),
        (400, "PUT /v1/flags/nothing", ""),
        (404, "POST /v1/osds/99/out", ""),
        (400, "POST /v1/osds/-1/out", ""),
        (400, "POST /v1/osds/0/explode", ""),
        (400, "GET /v1/osdmap?epoch=latest", ""),
        (404, "GET /v1/osdmap?epoch=18446744073709551615", ""),
        (400, "GET /v1/pgs/first", ""),
        (404, "GET /v1/pgs/1.ffffffff", ""),
        (404, "GET /v1/pools/absent/locate/a", ""),
        (400, "GET /v1/pools/data/locate/", ""),
        (405, "DELETE /v1/status", ""),
    ] {
        monitor.send(request, &[], body).await.refused(status);
    }
    assert_eq!(cluster.map().await, before);
}

/// A header that passes its own checksum, and `content`.
fn frame(length: u32, attachments: u32, checksum: u32, content: &[u8]) -> Vec<u8> {
    let fields = [length, attachments, checksum].map(u32::to_le_bytes).concat();
    [&fields, &crc32_iscsi(&fields).to_le_bytes()[..], content].concat()
}

#[tokio::test]
async fn a_garbled_or_oversized_frame_closes_that_connection_and_nothing_else() {
    let cluster = Cluster::start(1, 3).await;
    let (pool, before) = (cluster.pool(), cluster.map().await);
    let objects = random_objects("object-", 16, 100);
    cluster.put_all(&objects).await;

    let nonsense = [0xff; 8];
    let checksum = crc32_iscsi(&nonsense);
    let frames = [
        b"these bytes are no frame's header".to_vec(),
        frame(u32::MAX, 0, 0, b""),
        frame(8, 0, !checksum, &nonsense),
        frame(8, u32::MAX, checksum, &nonsense),
        frame(8, 1, checksum, &nonsense),
        frame(8, 0, checksum, &nonsense),
    ];
    let identity = std::fs::read(cluster.site.path("mon-0/identity.json")).unwrap();
    let identity: serde_json::Value = serde_json::from_slice(&identity).unwrap();
    let monitor =
        (cluster.monitors[0].address, identity["uuid"].as_str().unwrap().parse().unwrap());
    let osd = (cluster.osds[0].address, before.osds[0].uuid);
    let cluster_id = format!("shoal-cluster: {}", before.cluster);
    for ((daemon, uuid), lane) in [
        (monitor, "monitor"),
        (monitor, "raft"),
        (osd, "client"),
        (osd, "peer"),
        (osd, "heartbeat"),
    ] {
        let (version, lane) =
            (format!("shoal-protocol-version: {PROTOCOL_VERSION}"), format!("shoal-lane: {lane}"));
        let target = format!("shoal-daemon: {uuid}");
        for frame in &frames {
            let headers =
                ["Connection: upgrade", "Upgrade: shoal", &version, &lane, &cluster_id, &target];
            let mut wire = Wire::open(daemon, "GET /v1/peer", &headers).await;
            assert_eq!(wire.status().await, 101, "{lane}");
            wire.send(frame).await;
            wire.closed().await;
        }
    }

    for (name, data) in &objects {
        pool.put(name, data.clone()).await.unwrap();
    }
    cluster.healed(&objects).await;
    assert_eq!(cluster.map().await, before);
}

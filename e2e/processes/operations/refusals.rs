//! Bad input on the operator's routes, and writes that do not fit.

use super::*;
use crate::harness::random_bytes;

#[tokio::test]
async fn bad_input_is_refused_and_changes_nothing() {
    let mut cluster = with_one_pg(3, &[0, 1]).await;
    cluster.kill_osd(2).await;
    let (before, monitor) = (cluster.map().await, cluster.monitor());
    for (status, path) in [
        (400, "osds/x/lost?confirm=true"),
        (400, "osds/-1/purge?confirm=true"),
        (400, "osds/2/lost?confirm=yes"),
        (400, "osds/2/purge?confirmed=true"),
        (400, "osds/2/purge?confirm=true&weight=1"),
        (400, "osds/2/destroy"),
        (400, "osds/2/reweight"),
        (400, "osds/2/reweight?weight="),
        (400, "osds/2/reweight?weight=1.01"),
        (400, "osds/2/reweight?weight=-0.5"),
        (400, "osds/2/reweight?weight=NaN"),
        (400, "osds/2/reweight?weight=1e999"),
        (404, "osds/9/lost?confirm=true"),
        (404, "osds/9/purge"),
        (404, "osds/9/reweight?weight=0.5"),
        (409, "osds/0/lost?confirm=true"),
        (409, "osds/0/purge?confirm=true"),
        (409, "osds/2/lost?confirm=false"),
        (409, "osds/2/purge"),
        (404, "pgs/1.1/scrub"),
        (404, "pgs/7.0/mark-unfound-lost?mode=delete"),
    ] {
        monitor.call(&format!("POST /v1/{path}")).await.refused(status);
    }
    for path in [
        "x/scrub",
        "1.0/polish",
        "1.0/scrub%2F..%2Frepair",
        "1.0/repair?mode=delete",
        "1.0/repair?now=true",
        "1.0/mark-unfound-lost",
        "1.0/mark-unfound-lost?mode=forget",
        "1.0/mark-unfound-lost?mode=delete&confirm=false",
    ] {
        monitor.call(&format!("POST /v1/pgs/{path}")).await.refused(400);
        cluster.osds[0].call(&format!("POST /v1/admin/pgs/{path}")).await.refused(400);
    }
    for path in ["1.0/scrub", "9.0/scrub"] {
        cluster.osds[1].call(&format!("POST /v1/admin/pgs/{path}")).await.refused(503);
    }
    monitor.call("GET /v1/pgs/1.0/repair").await.refused(405);
    monitor.call("POST /v1/pgs/1.0/mark-unfound-lost?mode=delete&confirm=true").await.ok();

    for osds in ["[]", "[0]", "[0,0]", "[0,9]", "[0,1,2]", "[0,-1]", "\"0,1\"", "["] {
        monitor
            .send("PUT /v1/pgs/1.0/upmap", &[], format!("{{\"osds\":{osds}}}"))
            .await
            .refused(400);
    }
    monitor.call("PUT /v1/pgs/1.0/upmap").await.refused(400);
    monitor.send("PUT /v1/pgs/1.1/upmap", &[], r#"{"osds":[0,1]}"#).await.refused(404);
    monitor.call("DELETE /v1/pgs/1.1/upmap").await.refused(404);
    monitor.call("DELETE /v1/pgs/x/upmap").await.refused(400);
    for (line, reason) in [
        ("osd reweight 0 -1", "from 0 to 1"),
        ("osd pg-upmap 1.0 0", "2 different OSDs"),
        ("pg repair 1.1", "no PG 1.1"),
        ("pg mark-unfound-lost 1.0 forget", "revert, delete"),
    ] {
        cluster.run(line).await.fails(reason);
    }
    assert_eq!(cluster.map().await, before);
}

#[tokio::test]
async fn a_full_cluster_answers_507_after_the_whole_upload_and_says_so_in_health() {
    let cluster = with_one_pg(2, &[0, 1]).await;
    // About 100 MiB of each OSD.
    cluster.set("full_ratio", 0.01).await;
    let data = random_bytes(32 << 20);
    let put = async |index: usize| {
        let request = format!("PUT /v1/pools/data/objects/{index}");
        cluster.osds[1].send(&request, &[], data.clone()).await
    };
    let mut replies = Vec::new();
    for index in 0..4 {
        replies.push(put(index).await);
    }
    assert!(replies[0].is_success());
    replies[3].refused(507);
    assert!(replies[3].text().contains(r#""code":"full""#));
    health_says(&cluster, "OSD_FULL", "osd.0").await;
    cluster.osds[0].call("DELETE /v1/pools/data/objects/0").await.ok();
}

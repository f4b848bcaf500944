//! The operator's commands.

use serde_json::{Value, json};
use shoal_map::Flag;
use shoal_protocol::api::{
    Applied, InventoryLine, Located, OsdMapView, PgQuery, PgSummary, PoolView, Reservations, Status,
};

use crate::harness::{Cluster, Run, Site, eventually, only_if, random_objects, shoal};

#[tokio::test]
async fn commands_show_a_healthy_cluster_and_a_hurt_one() {
    let mut cluster = Cluster::start(3, 3).await;
    cluster.put_all(&random_objects("object-", 5, 100)).await;
    eventually("health", async || {
        only_if(cluster.run("health").await.text(), |text| text == "HEALTH_OK\n")
    })
    .await;
    let status: Status = cluster.run("status --format json").await.json();
    assert_eq!((status.osds.up, status.monitors.total, status.pgs.total), (3, 3, 8));
    for (line, expected) in [
        ("status", "8  active+clean"),
        ("osd tree", "host host-2"),
        ("osd dump", "up, in"),
        ("osd dump 1", "flags    none"),
        ("osd map data ..", "acting  ["),
        ("pg ls clean", "1.7"),
        ("pg query 1.7", "Started/Primary/Active"),
        ("daemon osd.1 dump_recovery_reservations", "0 of 4 slots taken"),
        ("daemon osd.1 inventory", "object-0004"),
    ] {
        cluster.run(line).await.says(expected);
    }
    assert_eq!(
        cluster.run("osd dump --format json").await.json::<OsdMapView>(),
        cluster.map().await
    );
    let located: Located = cluster.monitor().call("GET /v1/pools/data/locate/a/b").await.json();
    assert_eq!(cluster.run("osd map data a/b --format json").await.json::<Located>(), located);
    let query: PgQuery =
        cluster.run(&format!("pg query {} --format json", located.pgid)).await.json();
    assert_eq!(query.acting, located.acting);
    assert_eq!(cluster.run("pg ls degraded --format json").await.json::<Vec<PgSummary>>(), []);
    let dump: Reservations =
        cluster.run("daemon 0 dump_recovery_reservations --format json").await.json();
    assert_eq!(dump.local_reservations.in_progress, []);
    let lines = cluster
        .run(&format!("daemon {} inventory --format json", cluster.osds[0].address))
        .await
        .text();
    let inventory: Vec<InventoryLine> =
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(inventory, cluster.osds[0].inventory().await);

    cluster.kill("mon-0");
    cluster.kill_osd(2).await;
    cluster.run("health").await.says("Next: `shoal health detail`");
    cluster.run("health detail").await.says("osd.2");
    cluster.run("osd tree").await.says("down, in");
    cluster.run("daemon osd.2 inventory").await.fails("osd.2 is down");
    cluster.run("daemon osd.9 inventory").await.fails("there is no osd.9");

    let mut proxied = cluster.command("health");
    let nobody = format!("http://{}", cluster.site.osd(9));
    proxied.envs(["http_proxy", "HTTP_PROXY", "ALL_PROXY"].map(|name| (name, &nobody)));
    proxied.env_remove("no_proxy").env_remove("NO_PROXY").env("SHOAL_FORMAT", "json");
    assert_eq!(Run::of(proxied, b"").await.json::<Value>()["health"], "HEALTH_WARN");
}

#[tokio::test]
async fn commands_change_osds_flags_pools_and_options() {
    let cluster = Cluster::start(1, 4).await;
    let applied: Applied = cluster.run("osd out osd.3 --format json").await.json();
    let map = cluster.map().await;
    assert!(!map.osds[3].r#in && map.epoch >= applied.epoch);
    cluster.run("osd in 3").await.says("osd.3 is in");
    cluster.run("osd down 3").await.says("osd.3 is down");
    cluster
        .map_where("another boot", |now| now.osds[3].r#in && now.osds[3].up_from > map.epoch)
        .await;
    cluster.run("osd out 9").await.fails("osd.9");
    cluster.run("osd set noout").await.text();
    assert_eq!(cluster.map().await.flags, [Flag::NoOut]);
    cluster.run("osd unset noout").await.text();
    assert_eq!(cluster.map().await.flags, []);
    cluster.run("osd set nothing").await.fails("the flags are noout");

    cluster.run("pool create extra --size 2 --min-size 1 --pg-num 4").await.says("extra");
    cluster.run("pool create extra --size 3").await.fails("exists with other settings");
    cluster.run("pool set extra recovery_priority -3").await.text();
    cluster.run("pool set extra min_size 3").await.fails("min_size must be");
    cluster.run("pool set extra size 300").await.fails("out of range");
    cluster.run("pool set typo size 2").await.fails("typo");
    let pool: PoolView = cluster.run("pool get extra --format json").await.json();
    assert_eq!((pool.size, pool.min_size, pool.pg_num, pool.recovery_priority), (2, 1, 4, -3));
    cluster.run("pool rm extra").await.fails("shoal pool rm extra --confirm");
    assert_eq!(cluster.run("pool ls --format json").await.json::<Vec<PoolView>>().len(), 2);
    let mut confirmed = cluster.command("pool rm extra");
    confirmed.env("SHOAL_CONFIRM", "1");
    Run::of(confirmed, b"").await.says("deleted");
    assert_eq!(cluster.map().await.pools.len(), 1);

    cluster.run("config set mon_osd_down_out_interval 2m").await.text();
    cluster.run("config set osd_recovery_max_chunk 1MiB").await.text();
    let config: Value = cluster.run("config ls --format json").await.json();
    assert_eq!(config["mon_osd_down_out_interval"].as_f64(), Some(120.0));
    assert_eq!(config["osd_recovery_max_chunk"], json!(1 << 20));
    cluster.run("config ls").await.says("1MiB");
    cluster.run("config reset mon_osd_down_out_interval").await.text();
    assert_eq!(cluster.run("config get mon_osd_down_out_interval").await.text(), "10m\n");
    cluster.run("config set osd_max_backfills 10m").await.fails("such as 4");
    cluster.run("config set nothing 1").await.fails("shoal config ls");
}

#[tokio::test]
async fn with_no_cluster_a_command_says_how_to_get_one() {
    let site = Site::new().await;
    for line in ["status", "ls"] {
        let run = Run::of(
            shoal(&format!("{line} --monitors {},{}", site.monitor(0), site.monitor(1))),
            b"",
        )
        .await;
        run.fails(&site.monitor(1).to_string());
        run.fails("`shoal dev`");
    }
}

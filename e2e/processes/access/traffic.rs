//! What the network sees, through the proxies of the thrasher's rig.

use serde_json::json;
use shoal_client::{Dialer, Error, Secret, Tunnel};

use crate::harness::{ADMIN_TOKEN, CLUSTER_SECRET, POOL, Run, eventually, random_bytes, shoal};
use crate::thrash::{Cut, Node, Rig};

const MARK: &str = "words-that-a-wiretap-should-never-see";

async fn with_pool(rig: Rig) -> Rig {
    rig.change("PUT /v1/pools/data", json!({"size": 2, "pg_num": 4})).await;
    eventually("clean PGs", async || rig.monitors[0].shows_clean().await).await;
    rig
}

/// It knows of one monitor.
async fn run(rig: &Rig, line: &str, stdin: &[u8]) -> Run {
    let mut command = shoal(&format!("{line} --monitors {}", rig.front(Node::Monitor(0))));
    command.env("SHOAL_TOKEN", ADMIN_TOKEN);
    Run::of(command, stdin).await
}

#[tokio::test]
async fn a_proxy_between_the_daemons_and_their_clients_sees_no_plaintext() {
    let rig = with_pool(Rig::start(3, 2).await).await;
    rig.network.start_recording();
    let data = MARK.repeat(10_000);
    rig.pool().put(MARK, data.clone()).await.unwrap();
    assert_eq!(run(&rig, &format!("get {MARK} --tunnel always"), b"").await.text(), data);
    let token = run(&rig, &format!("token create {MARK}"), b"").await.text();
    run(&rig, "pg query 1.0", b"").await.says("active");
    run(&rig, "daemon osd.0 inventory", b"").await.says(MARK);

    let seen = rig.network.recording();
    // To the primary and its replica, and back through the monitor.
    assert!(seen.len() > 4 * data.len());
    for plain in [MARK, ADMIN_TOKEN, CLUSTER_SECRET, token.trim(), "HTTP/1.1"] {
        assert!(!seen.contains(plain), "{plain}");
    }
    let front = rig.osds[0].at(rig.front(Node::Osd(0)));
    front.call(&format!("GET /v1/pools/data/objects/{MARK}")).await.ok();
    assert!(rig.network.recording().contains(MARK), "the proxies do see plain HTTP");
}

#[tokio::test]
async fn one_monitor_is_enough_for_a_client_that_can_reach_no_osd() {
    let rig = with_pool(Rig::start(1, 2).await).await;
    let cuts = (0..2).map(|osd| Cut::Refuse { from: Node::Clients, to: Node::Osd(osd) });
    let _firewall = rig.network.partition(cuts);
    let tunnelled =
        async |line: &str, stdin| run(&rig, &format!("{line} --tunnel always"), stdin).await;
    let data = random_bytes(20 << 20);
    tunnelled("put large -", &data).await.says("large holds");
    assert!(tunnelled("get large", b"").await.stdout == data);
    tunnelled("ls", b"").await.says("large");
    tunnelled("daemon osd.1 inventory", b"").await.says("large");
    tunnelled("daemon osd.0 dump_recovery_reservations", b"").await.says("slots");

    run(&rig, "daemon osd.1 inventory --tunnel never", b"").await.fails("cannot ask");
    let monitors = vec![rig.front(Node::Monitor(0)).to_string()];
    let dialer = Dialer::with_token(&Secret::new(ADMIN_TOKEN).unwrap());
    let client =
        shoal_client::Client::with_dialer(dialer.tunnelling(Tunnel::Never, &monitors), monitors);
    let direct = client.pool(POOL).with_timeout(std::time::Duration::from_secs(1));
    assert!(matches!(direct.stat("large").await, Err(Error::Unavailable(_))));
}

//! Daemons that start with good, bad or no credentials.

use std::fs;
use std::net::TcpListener;

use super::{WRONG_TOKEN, secured};
use crate::harness::{
    ADMIN_TOKEN, CLUSTER_SECRET, Cluster, Process, Run, Site, eventually, only_if, shoal,
};

fn spawn(site: &Site, name: &str, line: &str) -> Process {
    let mut command = shoal(&format!("{line} --data {name}"));
    Process::spawn(command.current_dir(site.path("")), &site.path(&format!("{name}.log")))
}

#[tokio::test]
async fn unsafe_or_incomplete_flags_are_refused() {
    let site = Site::new().await;
    let (secret, own) = (format!("--cluster-secret {CLUSTER_SECRET}"), site.monitor(0));
    for daemon in [format!("osd --monitors {own}"), format!("monitor --peers {own}")] {
        for (flags, reason) in [
            ("--listen 0.0.0.0:0".to_owned(), "--cluster-secret"),
            (format!("--listen 0.0.0.0:0 {secret}"), "--advertise"),
            (format!("--listen {own} --advertise 0.0.0.0:1 {secret}"), "--advertise"),
            (format!("--admin-token {ADMIN_TOKEN}"), "need --cluster-secret"),
            ("--tls-cert a --tls-key b".to_owned(), "need --cluster-secret"),
            ("--cluster-secret=".to_owned(), "at least 24"),
            (format!("{secret} --admin-token short"), "--admin-token or SHOAL_ADMIN_TOKEN"),
            ("--cluster-secret-file absent".to_owned(), "cannot read"),
            ("--cluster-secret-file /dev/zero".to_owned(), "at most"),
            (format!("{secret} --cluster-secret-file absent"), "not both"),
        ] {
            let mut command = shoal(&format!("{daemon} {flags} --data"));
            command.arg(site.path(&daemon[..3]));
            Run::of(command, b"").await.fails(reason);
        }
    }
}

#[tokio::test]
async fn a_key_that_is_given_in_place_of_its_path_is_not_shown() {
    let site = Site::new().await;
    let key = "-----BEGIN PRIVATE KEY-----\nhidden\n-----END PRIVATE KEY-----";
    let line = format!("osd --monitors {} --cluster-secret {CLUSTER_SECRET}", site.monitor(0));
    for (flag, variable) in [("--tls-key", "SHOAL_TLS_KEY"), ("--tls-cert", "SHOAL_TLS_CERT")] {
        for is_typed in [false, true] {
            let mut command = shoal(&line);
            command.arg("--data").arg(site.path("osd"));
            command.envs([("SHOAL_TLS_KEY", "/dev/null"), ("SHOAL_TLS_CERT", "/dev/null")]);
            if is_typed {
                command.args([flag, key])
            } else {
                command.env(variable, key)
            };
            let run = Run::of(command, b"").await;
            run.fails(&format!("the file that {flag} names"));
            assert!(!run.stderr.contains("hidden"), "{}", run.stderr);
        }
    }
}

#[tokio::test]
async fn daemons_listen_on_every_address_and_read_secrets_from_files() {
    let site = Site::new().await;
    fs::write(site.path("secret"), format!("{CLUSTER_SECRET}\r\n")).unwrap();
    fs::write(site.path("token"), format!("{ADMIN_TOKEN}\n")).unwrap();
    // Above every site's ports and below those of outgoing connections.
    let is_free = |port: &u16| TcpListener::bind(("0.0.0.0", *port)).is_ok();
    let mut ports = (fastrand::u16(30_000..32_000)..).filter(is_free);
    let [monitor, osd] = [(); 2].map(|()| ports.next().unwrap());
    let flags = |port| {
        format!(
            "--listen 0.0.0.0:{port} --advertise localhost:{port} --cluster-secret-file secret \
             --admin-token-file token"
        )
    };
    let _daemons = [
        spawn(&site, "mon", &format!("monitor --peers localhost:{monitor} {}", flags(monitor))),
        spawn(&site, "osd", &format!("osd --monitors localhost:{monitor} {}", flags(osd))),
    ];
    let run = async |line: &str| {
        let mut command =
            shoal(&format!("{line} --monitors 127.0.0.2:{monitor} --token-file token"));
        // The flag beats it.
        command.env("SHOAL_TOKEN", WRONG_TOKEN).current_dir(site.path(""));
        Run::of(command, b"text").await
    };
    let create = async || only_if(run("pool create data --size 1").await, |it| it.status.success());
    eventually("a pool", create).await;
    run("put x -").await.says("x holds");
    run("osd dump").await.says(&format!("localhost:{osd}"));
}

#[tokio::test]
async fn a_daemon_with_another_secret_or_none_cannot_join() {
    let cluster = secured(Site::secured().await).await;
    let (site, monitor) = (&cluster.site, cluster.monitor_list());
    let wrong = format!("--cluster-secret {WRONG_TOKEN}");
    let mut strangers = Vec::new();
    for (index, flags, reason) in
        [(1, &*wrong, "another cluster secret"), (2, "", "--cluster-secret")]
    {
        let (osd, own) = (site.osd(index), site.monitor(index));
        for (name, line) in [
            ("osd", format!("osd --listen {osd} --monitors {monitor} {flags}")),
            ("mon", format!("monitor --listen {own} --peers {monitor},{own} {flags}")),
        ] {
            let mut stranger = spawn(site, &format!("{name}-{index}"), &line);
            stranger.prints(reason).await;
            strangers.push(stranger);
        }
    }
    let monitors: Vec<serde_json::Value> = cluster.monitor().try_get("/v1/monitors").await.unwrap();
    assert_eq!((monitors.len(), cluster.map().await.osds.len()), (1, 1));
    assert!(strangers.iter_mut().all(|stranger| stranger.status().is_none()));
}

#[tokio::test]
async fn recovery_does_not_take_a_refusal_for_a_lost_quorum() {
    let mut cluster = Cluster::on(Site::secured().await, 3, 0).await;
    cluster.running.get_mut("mon-2").unwrap().prints("is in its cluster").await;
    cluster.kill("mon-2");
    let recover = "monitor recover --data mon-2";
    cluster.run(&format!("{recover} --confirm")).await.fails("--cluster-secret");
    let with_secret = format!("{recover} --cluster-secret {CLUSTER_SECRET}");
    let preview = async || {
        only_if(cluster.run(&with_secret).await.stderr, |it| it.contains("nothing to recover"))
    };
    eventually("the others' quorum", preview).await;
}

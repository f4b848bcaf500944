//! `shoal dev`.

use std::net::{TcpListener, TcpStream};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use shoal_protocol::api::OsdMapView;

use crate::harness::{Http, Process, Run, Site, eventually, is_running, only_if, shoal};

const GREETING: &str = "/v1/pools/data/objects/greeting";

/// The folder's path is longer than a socket's may be.
fn dev(site: &Site, line: &str) -> Command {
    let mut command = shoal(&format!("dev {line}"));
    command.arg("--data").arg(site.path(&"deep/".repeat(25)));
    // Meant for some other cluster.
    command.env("SHOAL_ADVERTISE", site.osd(20).to_string());
    command.envs(["SHOAL_TOKEN", "SHOAL_CLUSTER_SECRET"].map(|variable| (variable, "short")));
    command
}

fn ports(site: &Site) -> String {
    let (monitor, osd) = (site.monitor(0), site.osd(0));
    format!("--ip {} --monitor-port {} --osd-port {}", monitor.ip(), monitor.port(), osd.port())
}

async fn start(site: &Site, flags: &str) -> Process {
    let log = site.path(&format!("dev-{}.log", fastrand::u32(..)));
    let mut process = Process::spawn(&mut dev(site, flags), &log);
    assert!(process.prints("Or type here").await.contains("Shoal is ready"));
    process
}

async fn order(site: &Site, line: &str) -> Run {
    Run::of(dev(site, line), b"").await
}

/// The monitors', the OSDs', and then the gateway's.
async fn pids(site: &Site) -> Vec<Pid> {
    let pid = |line: &str| Pid::from_raw(line.rsplit(' ').next()?.parse().ok()?);
    order(site, "ls").await.text().lines().filter_map(pid).collect()
}

async fn map_with_osd_2(site: &Site, up: bool) -> OsdMapView {
    let monitor = Http::new(site.monitor(0));
    eventually("osd.2 to come or go", async || {
        let map: OsdMapView = monitor.try_get("/v1/osdmap").await?;
        only_if(map, |map| map.osds[2].up == up).map_err(|map| format!("{map:?}"))
    })
    .await
}

#[tokio::test]
async fn data_is_kept_between_runs_and_no_process_is_left_however_they_end() {
    let site = Site::new().await;
    let mut last = None;
    for signal in [Signal::INT, Signal::KILL, Signal::TERM, Signal::HUP] {
        // Later runs remember the ports.
        let mut process =
            start(&site, &if last.is_none() { ports(&site) } else { String::new() }).await;
        process.close_stdin();
        let osd = Http::new(site.osd(0));
        if let Some(last) = last {
            assert_eq!(osd.call(&format!("GET {GREETING}")).await.ok().body, last);
        }
        let greeting = format!("before {signal:?}");
        osd.send(&format!("PUT {GREETING}"), &[], greeting.clone()).await.ok();
        last = Some(greeting);

        let map = map_with_osd_2(&site, true).await;
        let addresses: Vec<_> =
            map.osds.iter().map(|osd| (osd.id.0, osd.address.clone(), osd.up)).collect();
        assert_eq!(addresses, [0, 1, 2, 3].map(|id| (id, site.osd(id as usize).to_string(), true)));

        let daemons = pids(&site).await;
        assert_eq!(daemons.len(), 8);
        process.signal(signal);
        let status = process.exit().await;
        let left = || daemons.iter().filter(|&&pid| is_running(pid)).count();
        if signal == Signal::KILL {
            eventually("the daemons to follow", async || only_if(left(), |&left| left == 0)).await;
            let addresses =
                (0..3).map(|index| site.monitor(index)).chain((0..4).map(|index| site.osd(index)));
            eventually("their ports to close", async || {
                only_if(
                    addresses.clone().find(|address| TcpStream::connect(address).is_ok()),
                    Option::is_none,
                )
            })
            .await;
        } else {
            assert!(status.success() && left() == 0, "{status}, with {} left", left());
        }
    }
    order(&site, "stop osd.2").await.fails("no `shoal dev` is running");
    order(&site, "--osds 3").await.fails("on 4 OSDs");
}

#[tokio::test]
async fn one_daemon_can_be_stopped_killed_and_started() {
    let site = Site::new().await;
    let mut process = start(&site, &ports(&site)).await;
    order(&site, "").await.fails("another `shoal dev` is running");

    order(&site, "stop osd.2").await.says("Stopped osd.2");
    map_with_osd_2(&site, false).await;
    Http::new(site.osd(0)).send(&format!("PUT {GREETING}"), &[], "hello").await.ok();
    order(&site, "stop osd.2").await.fails("not running");
    order(&site, "start osd.9").await.fails("there are mon.0");
    order(&site, "start osd.2").await.says("Started osd.2");
    order(&site, "start osd.2").await.fails("already running");
    map_with_osd_2(&site, true).await;

    for (line, up) in [("kill osd.2", false), ("start osd.2", true)] {
        process.type_line(line);
        map_with_osd_2(&site, up).await;
    }
    assert_eq!(Http::new(site.osd(2)).call(&format!("GET {GREETING}")).await.ok().body, "hello");
    process.type_line("dance");
    process.prints("type `stop osd.2`").await;

    let daemons = pids(&site).await;
    kill_process(daemons[1], Signal::KILL).unwrap();
    process.prints("mon.1 died").await;
    process.type_line("quit");
    assert!(process.exit().await.success());
    assert!(!daemons.into_iter().any(is_running));
}

#[tokio::test]
async fn a_taken_port_is_named_and_the_cluster_can_move() {
    let site = Site::new().await;
    let _taken = TcpListener::bind(site.osd(1)).unwrap();
    let run = order(&site, &ports(&site)).await;
    run.fails(&format!("osd.1 cannot listen on {}", site.osd(1)));
    run.fails("--osd-port");

    let _process =
        start(&site, &format!("{} --osds 1 --gateway-port {}", ports(&site), site.osd(2).port()))
            .await;
    Http::new(site.osd(0)).send(&format!("PUT {GREETING}"), &[], "hello").await.ok();
    let s3 = Http::new(site.osd(2));
    s3.call("PUT /photos").await.ok();
    s3.send("PUT /photos/cat", &[], "meow").await.ok();
    assert_eq!(s3.call("GET /photos/cat").await.ok().body, "meow");
}

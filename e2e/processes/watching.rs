//! The commands with which an operator follows a recovery.

mod completions;
mod live;

use rustix::process::Signal;
use serde_json::{Value, json};
use shoal_protocol::api::{Events, Explanation, OsdMapDiff, OsdUsage, Status, WhatIf};

use crate::harness::{Cluster, Process, Run, Site, eventually, only_if, random_objects};

impl Cluster {
    /// A command that runs beside the test.
    fn begin(&self, line: &str) -> Process {
        let log = self.site.path(&format!("command-{}.log", fastrand::u32(..)));
        Process::spawn(&mut self.command(line), &log)
    }

    async fn comes_to_say(&self, line: &str, expected: &str) -> String {
        let said = async || only_if(self.run(line).await.text(), |text| text.contains(expected));
        eventually(expected, said).await
    }

    /// With osd.3 out, and its PGs' backfill held up by `nobackfill`.
    async fn with_paused_backfill(monitors: usize) -> Self {
        let cluster = Self::start(monitors, 4).await;
        cluster.shorten_logs().await;
        cluster.put_all(&random_objects("object-", 160, 10_000)).await;
        for line in ["osd set nobackfill", "osd set norecover", "osd out 3"] {
            cluster.run(line).await.text();
        }
        cluster
    }
}

#[tokio::test]
async fn a_paused_recovery_is_explained_and_waited_for() {
    let cluster = Cluster::with_paused_backfill(1).await;
    cluster.run("wait --clean --timeout 0").await.fails("PGs not clean");
    cluster.run("wait --active").await.says("Every PG is active, as of epoch");
    let survey = eventually("one cause", async || {
        let survey: Value = cluster.run("pg explain --format json").await.json();
        let causes = survey["groups"].as_array().unwrap().iter().map(|group| &group["cause"]);
        let is_paused = causes.eq([&json!("paused_by_flag")]);
        only_if(survey, |survey| is_paused && survey["unexplained"] == json!([]))
    })
    .await;
    let unclean = cluster.pgs_where("PGs", |_| true).await.into_iter();
    let unclean = Vec::from_iter(unclean.filter(|pg| pg.state != "active+clean").map(|pg| pg.pgid));
    assert_eq!((&survey["groups"][0]["pgs"], &survey["pgs"]), (&json!(unclean), &json!(8)));

    let pg = &unclean[0];
    let one: Explanation = cluster.run(&format!("pg explain {pg} --format json")).await.json();
    for line in ["pg explain".to_owned(), format!("pg explain {pg}")] {
        let run = cluster.run(&line).await;
        for expected in [&one.summary, &one.safety, &one.advice[0], "paused by a flag"] {
            run.says(expected);
        }
    }
    cluster.run("health detail").await.says("shoal osd unset");
    cluster.run(&format!("pg query {pg}")).await.says(" so far ");
    cluster.run("pg explain 9.0").await.fails("9.0");
    let status: Status = cluster.run("status --format json").await.json();
    let run = cluster.run("status").await;
    run.says(&status.redundancy.summary);
    run.says("time left  unknown");
    let timed_out = async || {
        let run = cluster.run("wait --timeout 300ms").await;
        run.fails("timed out after 0.3s");
        only_if(run.stderr, |stderr| stderr.contains(&one.summary))
    };
    eventually("a timeout that gives the cause", timed_out).await;

    let mut waiting = cluster.begin("wait --clean --healthy");
    waiting.prints("waiting: ").await;
    cluster.run("osd unset norecover").await.text();
    cluster.run("osd unset nobackfill").await.text();
    assert!(waiting.exit().await.success());
    cluster.run("pg explain").await.says("waits for nothing");
    assert!(!cluster.run("status").await.text().contains("time left"));
}

#[tokio::test]
async fn wait_rides_out_a_start_and_is_not_fooled_by_a_view_from_before_a_change() {
    let mut cluster = Cluster::unstarted(Site::secured().await, 1);
    cluster.run("wait --timeout 0").await.fails("no monitor answers");
    let mut waiting = cluster.begin("wait");
    waiting.prints("waiting: no monitor answers").await;
    cluster.spawn_monitor(0);
    for index in 0..4 {
        cluster.osds.push(cluster.site.http(cluster.site.osd(index)));
        cluster.start_osd(index).await;
    }
    cluster.run("wait --timeout 0").await.fails("there is no pool");
    assert_eq!(waiting.status(), None);
    cluster.run("pool create data --pg-num 8").await.text();
    assert!(waiting.exit().await.success());
    cluster.put_all(&random_objects("object-", 40, 1000)).await;

    for change in ["osd out 0", "osd in 0", "pool set data size 4", "pool set data size 3"] {
        let applied: Value = cluster.run(&format!("{change} --format json")).await.json();
        let status: Status = cluster.run("wait --clean --format json").await.json();
        assert!(status.epoch.0 >= applied["epoch"].as_u64().unwrap_or(0));
        assert_eq!(json!(status.pgs.by_state), json!({"active+clean": 8}));
        assert_eq!((status.recovery.bytes_remaining, cluster.map().await.pg_temp), (0, vec![]));
    }

    // The flag draws out the moment in which the monitors have yet to learn of the loss.
    cluster.run("osd set nodown").await.text();
    cluster.kill("osd-2");
    cluster.run("wait --active --timeout 0").await.fails("giving no answer: osd.2");

    let token = cluster.run("token create watcher --read-only").await.text();
    cluster.run("osd unset nodown").await.text();
    cluster.run(&format!("wait --active --token {token}")).await.says("Every PG is active");
    cluster.run("token revoke watcher").await.text();
    for line in ["wait", "status --watch", "events --follow"] {
        cluster.run(&format!("{line} --token {token}")).await.fails("token");
    }
}

#[tokio::test]
async fn what_if_gives_the_routes_forecast_and_changes_nothing() {
    let cluster = Cluster::start(1, 4).await;
    let epoch = cluster.map().await.epoch;
    let forecast = async |flags: &str| {
        let mut command = cluster.command(&format!("what-if {flags} --format json"));
        // As where an OSD runs.
        command.env("SHOAL_HOST", "host-0").env("SHOAL_ZONE", "default");
        let WhatIf { down, out, .. } = Run::of(command, b"").await.json();
        json!([down, out])
    };
    assert_eq!(forecast("--down osd.1,2 --out 2 --out 3").await, json!([[1, 2], [2, 3]]));
    assert_eq!(forecast("--host host-1,host-3").await, json!([[1, 3], [1, 3]]));
    assert_eq!(forecast("--host host-1 --only out").await, json!([[], [1]]));
    let zone = &cluster.map().await.osds[0].zone;
    assert_eq!(forecast(&format!("--zone {zone} --only down")).await, json!([[0, 1, 2, 3], []]));

    let report = cluster.run("what-if --host host-1").await.text();
    assert!(report.starts_with("If osd.1 went down and out\n  No data would be lost"), "{report}");
    assert!(report.lines().any(|line| line.starts_with("  osd.1  down, out")), "{report}");
    cluster.run("what-if --down 0,1,2").await.says("stops");
    for (flags, reason) in [
        ("", "--down"),
        ("--down 1,x", "osd.3"),
        ("--out 9", "osd.9"),
        ("--down 1 --only out", "--host"),
        ("--host a&out=1", "a&out=1"),
        ("--host \x1b[2J", r"\u{1b}[2J"),
    ] {
        cluster.run(&format!("what-if {flags}")).await.fails(reason);
    }
    assert_eq!(cluster.map().await.epoch, epoch);
}

#[tokio::test]
async fn epochs_are_listed_compared_and_said_to_be_trimmed() {
    let mut cluster = Cluster::start(1, 4).await;
    let before = cluster.map().await.epoch;
    cluster.run(&format!("events --after {before}")).await.says("No epoch to show");
    cluster.run(&format!("osdmap diff {before}")).await.says("do not differ");
    cluster.run("osd set noout").await.text();
    cluster.stop("osd-3", Signal::TERM).await;
    cluster.run("osd out 3").await.text();
    cluster.clean().await;

    let events: Events =
        cluster.run(&format!("events --after {before} --format json")).await.json();
    let route = format!("GET /v1/events?after={before}");
    assert_eq!(events, cluster.monitor().call(&route).await.json());
    let first = cluster.run(&format!("events --after {before} --limit 1")).await;
    first.says(&format!("Z  epoch {}  flag noout set\n", before.next()));
    first.says(&format!("`shoal events --after {}`", before.next()));
    cluster.run("events").await.says("osd.3 marked out by the operator");
    cluster.run("events --limit 0").await.fails("1..=1000");
    assert_eq!(cluster.run("events --after 0").await.stderr, "");

    let line = format!("osdmap diff {before} {}", events.latest);
    let diff: OsdMapDiff = cluster.run(&format!("{line} --format json")).await.json();
    assert_eq!((diff.from, diff.to), (before, events.latest));
    let run = cluster.run(&line).await;
    run.says("flag noout");
    run.says(&format!("{} PGs on other OSDs", diff.pgs.len()));
    cluster.run("osdmap diff 1 99999").await.fails("99999");

    let osds: Vec<OsdUsage> = cluster.run("osd df --format json").await.json();
    assert_eq!(Vec::from_iter(osds.iter().map(|osd| osd.pgs)), [8, 8, 8, 0]);
    cluster.comes_to_say("osd df", "of 30.0 GiB used").await;

    cluster.set("mon_min_osdmap_epochs", 2).await;
    let trimmed =
        async || only_if(cluster.run("events --after 1").await, |it| !it.stderr.is_empty());
    let run = eventually("epochs to be trimmed", trimmed).await;
    assert!(run.status.success() && run.stderr.contains("not kept: trimmed"), "{run:?}");
    cluster.run("events").await.says("no longer kept");
}

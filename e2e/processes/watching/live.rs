//! The commands that run until they are stopped.

use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::Value;
use shoal_protocol::api::{EpochEvent, Status};

use crate::harness::{Cluster, Process, eventually, only_if};

/// Its whole lines of JSON, without what it has said on stderr.
fn json_lines(process: &Process) -> Vec<Value> {
    let output = process.output();
    let lines = output.split_inclusive('\n').filter(|it| it.starts_with('{') && it.ends_with('\n'));
    lines.map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn watchers_outlive_a_leader_a_lost_quorum_and_the_recovery_from_it() {
    let mut cluster = Cluster::start(3, 3).await;
    let mut text = cluster.begin("status --watch");
    let mut json = cluster.begin("status --watch --format json");
    let mut follower = cluster.begin("events --follow --after 0 --limit 2 --format json");
    text.prints("PGs: 8 active+clean").await;
    json.prints("active+clean").await;

    let status: Status = cluster.run("status --format json").await.json();
    let leader = status.monitors.leader.unwrap();
    let leader = cluster.monitors.iter().position(|it| it.address.to_string() == leader).unwrap();
    let [second, survivor] = [1, 2].map(|step| (leader + step) % 3);
    cluster.kill(&format!("mon-{leader}"));
    text.prints("now leads the monitors").await;
    cluster.change("PUT /v1/flags/noscrub", "").await;
    text.prints("flag noscrub set").await;
    follower.prints("flag noscrub set").await;
    let epochs = |follower: &Process| -> Vec<u64> {
        let events = json_lines(follower).into_iter().map(serde_json::from_value::<EpochEvent>);
        events.map(|event| event.unwrap().epoch.0).collect()
    };
    let early = epochs(&follower);
    assert_eq!(early, Vec::from_iter(2..=early[early.len() - 1]));

    cluster.kill(&format!("mon-{second}"));
    eventually("word of the outage", async || {
        only_if(json_lines(&json).pop().unwrap(), |line| line["error"]["code"] == "unavailable")
    })
    .await;
    text.prints("no status: ").await;
    follower.prints("still trying").await;

    cluster.kill(&format!("mon-{survivor}"));
    cluster.run(&format!("monitor recover --data mon-{survivor} --confirm")).await.text();
    cluster.spawn_monitor(survivor);
    cluster.map().await;
    cluster.change("DELETE /v1/flags/noup", "").await;
    for process in [&mut text, &mut follower] {
        let output = process.prints("flag noup unset").await;
        assert!(output.contains("the monitors answer again"), "{output}");
        assert_eq!(output.matches("skipped in a recovery").count(), 1, "{output}");
    }
    assert!(epochs(&follower).is_sorted_by(|a, b| a < b));
    eventually("a status of the new history", async || {
        let line = json_lines(&json).pop().unwrap();
        assert!(line["unix_time_ms"].is_u64());
        only_if(serde_json::from_value::<Status>(line).ok(), |status| {
            status.as_ref().is_some_and(|status| status.epoch.0 > 900_000)
        })
    })
    .await;

    let output = text.output();
    let lines = Vec::from_iter(output.lines().filter_map(|line| Some(line.split_once("Z  ")?.1)));
    assert!(!output.contains('\x1b') && lines.windows(2).all(|two| two[0] != two[1]), "{output}");
    text.signal(Signal::TERM);
    assert_eq!(text.exit().await.signal(), Some(Signal::TERM.as_raw()));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_watcher_ends_with_its_reader_though_nothing_happens() {
    let cluster = Cluster::without_pool(1, 1).await;
    for line in ["status --watch --format json", "events --follow --limit 1"] {
        let mut child = cluster.command(line).stdout(Stdio::piped()).spawn().unwrap();
        let mut reader = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(reader.any(|line| line.unwrap().contains("epoch")));
        drop(reader);
        eventually(line, async || child.try_wait().unwrap().ok_or("it is running")).await;
        assert!(child.wait().unwrap().success());
    }
}

/// util-linux's `script` provides the terminal.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn on_a_terminal_the_picture_is_redrawn_in_place_and_fits() {
    let cluster = Cluster::with_paused_backfill(1).await;
    let watch = cluster.command("");
    // Tests that are started in the background pass on an ignored SIGINT.
    let session = r#"trap : INT; stty rows 24 cols 70; before=$(stty -g)
        env --default-signal=INT "$BINARY" status --watch
        [ "$before" = "$(stty -g)" ] && echo the modes are as before"#;
    let mut script = std::process::Command::new("script");
    script.args(["--quiet", "--flush", "--command", session, "/dev/null"]);
    script.envs([("SHELL", "/bin/sh"), ("TERM", "xterm")]).env("BINARY", watch.get_program());
    script.env("SHOAL_MONITORS", cluster.monitor_list()).env_remove("SHOAL_FORMAT");
    let mut terminal = Process::spawn(&mut script, &cluster.site.path("terminal"));
    for expected in ["░ 0%, 0 B of", "time left: unknown", "paused by a flag", "Events"] {
        terminal.prints(expected).await;
    }
    cluster.run("osd unset norecover").await.text();
    cluster.run("osd unset nobackfill").await.text();
    terminal.prints("HEALTH_OK").await;
    terminal.type_line("\x03");
    let output = terminal.prints("the modes are as before").await;

    // No sequence hides the cursor or switches screens.
    assert!(!output.contains("\x1b[?"));
    for frame in output.split("\x1b[H").skip(1) {
        let frame = console::strip_ansi_codes(frame.split("\x1b[J").next().unwrap());
        let fits = frame.lines().all(|line| console::measure_text_width(line) < 70);
        assert!(fits && frame.lines().count() < 24, "{frame}");
    }
}

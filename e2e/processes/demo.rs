//! `shoal demo`.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use rustix::process::Signal;

use crate::harness::{Process, Run, Site, random_bytes, shoal};

/// Away from the checkout, and with its temporary files where the test sees them.
fn demo(site: &Site, folder: &str) -> Command {
    fs::create_dir_all(site.path("tmp")).unwrap();
    let mut command = shoal(&format!("demo {folder}"));
    command.current_dir(site.path("")).env("TMPDIR", site.path("tmp"));
    // These are for another cluster.
    command.env("SHOAL_TOKEN_FILE", "absent").env("SHOAL_ADMIN_TOKEN", "short");
    command
}

#[track_caller]
fn assert_nothing_is_left(site: &Site, output: &str) {
    assert_eq!(fs::read_dir(site.path("tmp")).unwrap().count(), 0);
    let monitors = output.lines().find_map(|line| line.split_once("its monitors are ")).unwrap().1;
    assert!(monitors.split(',').all(|address| TcpStream::connect(address).is_err()));
}

#[tokio::test]
async fn the_demo_heals_twice_and_finds_every_copy() {
    let site = Site::new().await;
    let run = Run::of(demo(&site, ""), b"").await;
    let story = [
        "from Shoal's own sources",
        "osd.1 marked down",
        "osd.1 booted",
        "received only what it had missed",
        "osd.2 marked down",
        "osd.2 marked out",
        "pg_temp set",
        "pg_temp dropped",
        "with no difference",
    ];
    let output = run.text();
    story.iter().fold(output.as_str(), |rest, event| {
        rest.split_once(event)
            .unwrap_or_else(|| panic!("{event:?} is not in its place:\n{output}"))
            .1
    });
    run.says(" holds osd.");
    assert_nothing_is_left(&site, &output);
}

#[tokio::test]
async fn the_demo_takes_a_folder_and_tidies_up_when_interrupted() {
    let site = Site::new().await;
    Run::of(demo(&site, "mine"), b"").await.fails("mine is not a folder");
    fs::create_dir(site.path("mine")).unwrap();
    Run::of(demo(&site, "mine"), b"").await.fails("no file to store");
    fs::write(site.path("mine/small"), random_bytes(2048)).unwrap();
    fs::File::create(site.path("mine/huge")).unwrap().set_len(65 << 20).unwrap();

    let mut process = Process::spawn(&mut demo(&site, "mine"), &site.path("demo.log"));
    let output = process.prints("stored 1 file (2.0 KiB) from mine").await;
    assert!(output.contains("skipping \"mine/huge\": it is over 64 MiB"), "{output}");
    process.signal(Signal::INT);
    assert_eq!(process.exit().await.code(), Some(130));
    assert_nothing_is_left(&site, &output);
}

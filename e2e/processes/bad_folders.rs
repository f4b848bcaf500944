//! A daemon refuses a folder or an address that is not its to use, and says why.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::harness::{CLUSTER_SECRET, Cluster, Run, Site, random_objects, shoal};

async fn run_on(folder: &Path, line: &str) -> Run {
    let mut command = shoal(line);
    command.arg("--data").arg(folder).env("RUST_BACKTRACE", "1");
    let run = Run::of(command, b"").await;
    assert!(!run.stderr.contains("backtrace") && !run.stderr.contains('\x1b'), "{}", run.stderr);
    run
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, u32> {
    let entries = walkdir::WalkDir::new(folder).into_iter().map(Result::unwrap);
    let files = entries.filter(|entry| entry.file_type().is_file()).map(|entry| entry.into_path());
    files.map(|path| (path.clone(), crc_fast::crc32_iscsi(&fs::read(path).unwrap()))).collect()
}

#[tokio::test]
async fn a_second_process_on_a_folder_or_a_port_is_refused() {
    let mut cluster = Cluster::start(1, 3).await;
    let (site, monitors) = (&cluster.site, cluster.monitor_list());
    let spare = site.osd(9);
    let osd = format!("osd --listen {spare} --monitors {monitors}");
    let monitor = format!("monitor --listen {spare} --peers {spare}");
    let before = cluster.map().await;

    run_on(&site.path("osd-0"), &osd).await.fails("in use by another process");
    run_on(&site.path("mon-0"), &monitor).await.fails("in use by another process");
    let taken = site.osd(0);
    run_on(&site.path("new"), &format!("osd --listen {taken} --monitors {monitors}"))
        .await
        .fails(&taken.to_string());

    let objects = random_objects("object-", 16, 100);
    cluster.put_all(&objects).await;
    cluster.healed(&objects).await;
    assert_eq!(cluster.map().await, before);

    cluster.kill_osd(0).await;
    run_on(&cluster.site.path("osd-0"), &monitor).await.fails("belongs to an OSD");
}

#[tokio::test]
async fn a_folder_from_another_cluster_is_refused() {
    refuses_foreign_folders(Site::new().await, "").await;
}

#[tokio::test]
async fn a_folder_from_another_cluster_with_the_same_secret_is_refused() {
    let flags = format!("--cluster-secret {CLUSTER_SECRET}");
    refuses_foreign_folders(Site::secured().await, &flags).await;
}

async fn refuses_foreign_folders(site: Site, flags: &str) {
    let foreign = tempfile::tempdir().unwrap();
    let (osd, monitor) = (foreign.path().join("osd-0"), foreign.path().join("mon-2"));
    let mut other = Cluster::on(site, 3, 3).await;
    other.set_pool(json!({"pg_num": 8})).await;
    other.put_all(&random_objects("foreign-", 8, 100)).await;
    other.kill_all();
    fs::rename(other.site.path("osd-0"), &osd).unwrap();
    fs::rename(other.site.path("mon-2"), &monitor).unwrap();
    // The same addresses, so that only the cluster's id tells the two apart.
    for name in ["mon-0", "mon-1", "osd-1", "osd-2"] {
        fs::remove_dir_all(other.site.path(name)).unwrap();
    }
    let mut cluster = other;
    (0..3).for_each(|index| cluster.spawn_monitor(index));
    for index in 0..3 {
        cluster.start_osd(index).await;
    }
    cluster.kill("mon-2");
    let before = cluster.map().await;
    let monitors = cluster.monitor_list();

    let untouched = contents(&osd);
    let line = format!("osd --listen {} --monitors {monitors} {flags}", cluster.site.osd(9));
    run_on(&osd, &line).await.fails("another cluster");

    let identity = fs::read(monitor.join("identity.json")).unwrap();
    let line = format!("monitor --listen {} --peers {monitors} {flags}", cluster.site.monitor(2));
    run_on(&monitor, &line).await.fails("another cluster");
    assert_eq!(fs::read(monitor.join("identity.json")).unwrap(), identity);
    assert_eq!(cluster.map().await, before);
    assert_eq!(contents(&osd), untouched);
}

#[tokio::test]
async fn a_folder_of_other_files_is_left_alone() {
    let site = Site::new().await;
    let (folder, address) = (site.path("documents"), site.monitor(0));
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("thesis.txt"), "irreplaceable").unwrap();
    let before = contents(&folder);
    for line in
        [format!("monitor --peers {address}"), format!("osd --monitors {}", site.monitor(1))]
    {
        run_on(&folder, &format!("{line} --listen {address}"))
            .await
            .fails("not a Shoal data folder");
    }
    assert_eq!(contents(&folder), before);
}

#[tokio::test]
async fn bad_flags_are_refused() {
    let site = Site::new().await;
    let (folder, address, other) = (site.path("new"), site.monitor(0), site.monitor(1));
    let osd = format!("osd --listen {address} --monitors {other}");
    run_on(&folder, &format!("{osd} --capacity lots")).await.fails("10GiB");
    run_on(&folder, &format!("{osd} --capacity 10")).await.fails("at least 1MiB");
    run_on(&folder, &format!("{osd} --log a=b=c")).await.fails("--log");
    run_on(&folder, "osd --listen 127.0.0.1:99999").await.fails("HOST:PORT");
    run_on(&folder, &format!("monitor --listen {address}")).await.fails("--peers");
    run_on(&folder, &format!("monitor --listen {address} --peers {other}")).await.fails("--peers");
}

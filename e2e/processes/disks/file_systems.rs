//! Small real file systems, filled at full speed.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::path::PathBuf;
use std::process::{Child, Stdio};

use rustix::process::getuid;

use super::*;

const DISK_BYTES: u64 = 32 * MIB;
const TMPFS: &str = r#"mount -t tmpfs -o size="$bytes" tmpfs "$disk""#;
const EXT4: &str = r#"truncate -s "$bytes" "$disk.image" && mkfs.ext4 -q -b 4096 -m 0 "$disk.image" &&
    mount -o loop "$disk.image" "$disk""#;

#[tokio::test]
async fn file_systems_in_memory_fill_with_small_objects() {
    fills_and_empties(TMPFS, 3, 12_000).await;
}

#[tokio::test]
async fn one_file_system_under_three_osds_fills_with_large_objects() {
    fills_and_empties(TMPFS, 1, 1 << 20).await;
}

#[tokio::test]
async fn ext4_fills_with_large_objects() {
    fills_and_empties(EXT4, 3, 500_000).await;
}

/// `SHOAL_FILL_OBJECT_BYTES` tries another size.
async fn fills_and_empties(mount: &str, count: usize, object_bytes: u64) {
    let object_bytes = sized("SHOAL_FILL_OBJECT_BYTES", object_bytes) as usize;
    let Some((mut cluster, disks)) = cluster_on(mount, count).await else { return };
    let objects = fill(&cluster, "first", object_bytes).await;
    let stored = (objects.len() * object_bytes) as u64;
    println!("{stored} bytes fit in {DISK_BYTES}");
    assert!(stored > DISK_BYTES * 2 / 5 || object_bytes < 4096, "only {stored} bytes were taken");
    restarts_and_empties(&mut cluster, objects, async |cluster| disks.start_osds(cluster).await)
        .await;
}

#[tokio::test]
async fn osds_restart_and_delete_after_another_program_has_filled_their_disks() {
    let Some((mut cluster, disks)) = cluster_on(TMPFS, 3).await else { return };
    let mut objects = random_objects("object-", 600, 20_000);
    cluster.put_all(&objects).await;
    for index in 0..3 {
        cluster.kill(&format!("osd-{index}"));
        disks.fill_up(index);
    }
    disks.start_osds(&mut cluster).await;
    cluster.clean().await;
    cluster.osds[0].send(&put_request("more"), &[], "data").await.refused(507);
    read_all(&cluster, &objects).await;

    delete_all(&cluster, &objects.split_off("object-0020")).await;
    objects.insert("more".into(), "data".into());
    eventually("room for a write", async || {
        let reply = cluster.osds[0].send(&put_request("more"), &[], "data").await;
        only_if(reply, |reply| reply.is_success())
    })
    .await;
    cluster.healed(&objects).await;
}

/// Three OSDs on `count` file systems. `None` if this user cannot mount them.
async fn cluster_on(mount: &str, count: usize) -> Option<(Cluster, Disks)> {
    let mut cluster = Cluster::without_pool(1, 0).await;
    let folders = (0..count).map(|index| cluster.site.path(&format!("disk-{index}"))).collect();
    let disks = match Disks::mount(mount, folders) {
        Ok(disks) => disks,
        Err(reason) => {
            assert!(!getuid().is_root() || std::env::var_os("CI").is_none(), "{reason}");
            // Past the test runner's capture, so that it is seen.
            let name = std::thread::current().name().unwrap_or_default().to_owned();
            let _ = writeln!(std::io::stderr(), "skipped {name}, which needs root: {reason}");
            return None;
        }
    };
    disks.start_osds(&mut cluster).await;
    cluster.set_pool(json!({"pg_num": 8})).await;
    Some((cluster, disks))
}

/// File systems in a private mount namespace, which go when the last process in it does.
struct Disks {
    /// It ends when its stdin closes.
    holder: Child,
    folders: Vec<PathBuf>,
}

impl Disks {
    /// Together they have [`DISK_BYTES`] for each of three OSDs.
    fn mount(mount: &str, folders: Vec<PathBuf>) -> Result<Self, String> {
        let script = format!(
            r#"exec 2>&1; for disk; do mkdir "$disk" && {mount} || exit; done; echo ready; read _"#
        );
        let mut command = Command::new("unshare");
        command.args((!getuid().is_root()).then_some("--map-root-user"));
        command.args(["--mount", "sh", "-c", &script, "sh"]).args(&folders);
        command.env("bytes", (3 * DISK_BYTES / folders.len() as u64).to_string());
        let holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut disks =
            Self { holder: holder.map_err(|error| format!("unshare: {error}"))?, folders };
        let mut said = String::new();
        for line in BufReader::new(disks.holder.stdout.take().unwrap()).lines() {
            match line.unwrap().as_str() {
                "ready" => return Ok(disks),
                line => said.push_str(line),
            }
        }
        Err(format!("cannot mount a file system. {said}"))
    }

    async fn start_osds(&self, cluster: &mut Cluster) {
        for index in 0..3 {
            let (osd, mut command) = (shoal("osd"), Command::new("nsenter"));
            if !getuid().is_root() {
                command.args(["--user", "--preserve-credentials"]);
            }
            command.args(["--mount", "--target", &self.holder.id().to_string()]);
            command.arg(osd.get_program()).args(osd.get_args());
            osd.get_envs().for_each(|(removed, _)| _ = command.env_remove(removed));
            let data = self.folders[index % self.folders.len()].join(format!("osd-{index}"));
            start_osd(cluster, index, command, &data).await;
        }
    }

    fn fill_up(&self, index: usize) {
        let path =
            format!("/proc/{}/root{}/other", self.holder.id(), self.folders[index].display());
        let error = fs::write(path, vec![1; DISK_BYTES as usize]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        // This closes its stdin first.
        let _ = self.holder.wait();
    }
}

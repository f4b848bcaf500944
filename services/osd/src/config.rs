use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Context;
use shoal_map::Location;
use shoal_net::Credentials;

const DEFAULT_ZONE: &str = "default";

#[derive(Clone, Debug)]
pub struct OsdConfig {
    pub data: PathBuf,
    /// `host:port`.
    pub listen: String,
    /// Where others reach this OSD. By default, where it listens.
    pub advertise: Option<String>,
    pub monitors: Vec<String>,
    /// By default, the machine's name.
    pub host: Option<String>,
    /// By default, `default`.
    pub zone: Option<String>,
    /// Its place in the deployment. It replaces an OSD that had this seat and is down.
    pub seat: Option<String>,
    /// In bytes. The data folder's file system may allow less, and is the limit by default.
    pub capacity: Option<u64>,
    /// With none it is open to all, and listens only on loopback.
    pub credentials: Option<Credentials>,
}

impl OsdConfig {
    pub(crate) fn location(&self) -> anyhow::Result<Location> {
        let host = self.host.clone().or_else(machine_name);
        Ok(Location {
            zone: self.zone.clone().unwrap_or_else(|| DEFAULT_ZONE.into()),
            host: host.context("cannot find out this machine's name; give one with --host")?,
        })
    }

    /// The data folder must exist.
    pub(crate) fn capacity_bytes(&self) -> anyhow::Result<u64> {
        let size = rustix::fs::statvfs(&self.data)
            .ok()
            .map(|file_system| file_system.f_blocks.saturating_mul(file_system.f_frsize));
        let limits = self.capacity.into_iter().chain(size.filter(|&size| size > 0));
        limits
            .min()
            .context("cannot find out the size of the file system; give one with --capacity")
    }
}

fn machine_name() -> Option<String> {
    let name = fs::read("/proc/sys/kernel/hostname")
        .or_else(|_| Command::new("uname").arg("-n").output().map(|output| output.stdout));
    Some(str::from_utf8(&name.ok()?).ok()?.trim().to_owned()).filter(|name| !name.is_empty())
}

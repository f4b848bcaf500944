//! The addresses of a `shoal dev` cluster, which its folder remembers.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use serde::{Deserialize, Serialize};

use crate::local::MONITORS;
use crate::parse::{GATEWAY_PORT, MONITOR_PORT, OSD_PORT};

const FILE: &str = "dev.json";
const FORMAT: u32 = 1;

/// What is left out is as on the last run.
#[derive(Args, Default)]
pub(super) struct LayoutFlags {
    /// How many OSDs to run; a later run may add some [default: 4]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=64))]
    osds: Option<u16>,
    /// The loopback address to listen on [default: 127.0.0.1]
    #[arg(long)]
    ip: Option<IpAddr>,
    /// The first of the three monitors' ports [default: 6789]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    monitor_port: Option<u16>,
    /// The port of osd.0; the others follow [default: 6800]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    osd_port: Option<u16>,
    /// The S3 gateway's port [default: 7480, or after the others if --monitor-port is moved]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    gateway_port: Option<u16>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Layout {
    format: u32,
    osds: u16,
    ip: IpAddr,
    monitor_port: u16,
    osd_port: u16,
    gateway_port: Option<u16>,
}

impl Layout {
    const DEFAULT: Self = Self {
        format: FORMAT,
        osds: 4,
        ip: IpAddr::V4(Ipv4Addr::LOCALHOST),
        monitor_port: MONITOR_PORT,
        osd_port: OSD_PORT,
        gateway_port: None,
    };

    pub(super) fn load(folder: &Path, flags: &LayoutFlags) -> Result<Self> {
        let path = folder.join(FILE);
        let last: Option<Self> = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            read => {
                let parsed = read.and_then(|json| Ok(serde_json::from_slice(&json)?));
                parsed.with_context(|| format!("cannot read {}", path.display()))?
            }
        };
        let base = last.as_ref().unwrap_or(&Self::DEFAULT);
        ensure!(base.format == FORMAT, "a newer Shoal made {}; run that", path.display());
        let layout = Self {
            format: FORMAT,
            osds: flags.osds.unwrap_or(base.osds),
            ip: flags.ip.unwrap_or(base.ip),
            monitor_port: flags.monitor_port.unwrap_or(base.monitor_port),
            osd_port: flags.osd_port.unwrap_or(base.osd_port),
            gateway_port: flags.gateway_port.or(base.gateway_port),
        };
        ensure!(layout.ip.is_loopback(), "--ip must be a loopback address, such as 127.0.0.2");
        if let Some(Self { osds, ip, monitor_port, .. }) = last {
            ensure!(
                (layout.ip, layout.monitor_port) == (ip, monitor_port),
                "this cluster's monitors know each other by --ip {ip} --monitor-port \
                 {monitor_port}; keep those, or start another cluster with another --data"
            );
            ensure!(
                layout.osds >= osds,
                "this cluster keeps its data on {osds} OSDs; run them all, or start another \
                 cluster with another --data"
            );
        }
        Ok(layout)
    }

    pub(super) fn save(&self, folder: &Path) -> Result<()> {
        let write = || -> io::Result<()> {
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(&serde_json::to_vec_pretty(self)?)?;
            file.as_file().sync_all()?;
            Ok(file.persist(folder.join(FILE)).map(drop)?)
        };
        write().with_context(|| format!("cannot write {}", folder.join(FILE).display()))
    }

    /// The monitors', and then the OSDs'.
    pub(super) fn addresses(&self) -> Result<Vec<SocketAddr>> {
        let monitors = (0..MONITORS as u16).map(|index| self.monitor_port.checked_add(index));
        let osds = (0..self.osds).map(|index| self.osd_port.checked_add(index));
        let mut addresses = Vec::new();
        for port in monitors.chain(osds) {
            let port =
                port.context("the ports run past 65535; lower --monitor-port or --osd-port")?;
            let address = SocketAddr::new(self.ip, port);
            ensure!(
                !addresses.contains(&address),
                "a monitor and an OSD would share port {port}; move --osd-port"
            );
            addresses.push(address);
        }
        Ok(addresses)
    }

    /// A cluster that was moved aside for another must not want that one's port either.
    pub(super) fn gateway(&self, others: &[SocketAddr]) -> Result<SocketAddr> {
        let usual = (self.monitor_port == MONITOR_PORT).then_some(GATEWAY_PORT);
        let next = || others.iter().map(SocketAddr::port).max()?.checked_add(1);
        let address = self.gateway_port.or(usual).or_else(next).map(|port| (self.ip, port).into());
        let address = address.filter(|address| !others.contains(address));
        address.context("the gateway has no port of its own; give it --gateway-port")
    }

    /// Whether commands find the cluster without `--monitors`.
    pub(super) fn has_default_monitors(&self) -> bool {
        (self.ip, self.monitor_port) == (Self::DEFAULT.ip, Self::DEFAULT.monitor_port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_run_keeps_the_layout_and_may_only_grow() {
        let folder = tempfile::tempdir().unwrap();
        let load = |osds, monitor_port| {
            Layout::load(folder.path(), &LayoutFlags { osds, monitor_port, ..Default::default() })
        };
        let first = load(Some(5), Some(7000)).unwrap();
        first.save(folder.path()).unwrap();
        assert_eq!(load(None, None).unwrap(), first);
        assert_eq!(load(Some(6), None).unwrap().addresses().unwrap().len(), 9);
        assert!(load(Some(4), None).unwrap_err().to_string().contains("on 5 OSDs"));
        assert!(load(None, Some(7001)).unwrap_err().to_string().contains("--monitor-port 7000"));
    }

    #[test]
    fn ports_must_fit_and_differ() {
        let ports: Vec<u16> =
            Layout::DEFAULT.addresses().unwrap().iter().map(SocketAddr::port).collect();
        assert_eq!(ports, [6789, 6790, 6791, 6800, 6801, 6802, 6803]);
        for osd_port in [6791, 6786, 65_533] {
            assert!(Layout { osd_port, ..Layout::DEFAULT }.addresses().is_err(), "{osd_port}");
        }
    }
}

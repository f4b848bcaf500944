//! A cluster with credentials, whose daemons reach each other only through proxies, and on which
//! several faults can work at once.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::Signal;
use shoal_client::Pool;
use shoal_protocol::api::PgSummary;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::network::{Network, Node};
use super::preload;
use crate::harness::{Cluster, Http, POOL, Process, Reply, Site, eventually, only_if, shoal};

/// A daemon that takes longer to answer an onlooker is taken to be frozen or cut off.
pub(super) const GLANCE: Duration = Duration::from_secs(1);

pub(crate) struct Rig {
    running: RefCell<BTreeMap<Node, (Process, AbortOnDropHandle<()>)>>,
    pub(crate) network: Network,
    /// These go round the proxies.
    pub(crate) monitors: Vec<Http>,
    pub(crate) osds: Vec<Http>,
    library: PathBuf,
    site: Site,
}

impl Rig {
    /// OSD `n` gets id `n`.
    pub(crate) async fn start(monitors: usize, osds: usize) -> Self {
        let site = Site::secured().await;
        let rig = Self {
            running: RefCell::default(),
            network: Network::default(),
            monitors: (0..monitors).map(|index| site.http(site.monitor(index))).collect(),
            osds: (0..osds).map(|index| site.http(site.osd(index))).collect(),
            library: preload::compile(&site, include_str!("caller.c")),
            site,
        };
        for node in rig.daemons() {
            rig.spawn(node).await;
            if let Node::Osd(index) = node {
                rig.osds[index].answers("/readyz").await;
            }
        }
        rig
    }

    pub(crate) fn daemons(&self) -> impl Iterator<Item = Node> + use<> {
        (0..self.monitors.len()).map(Node::Monitor).chain((0..self.osds.len()).map(Node::Osd))
    }

    /// Returns once the daemon handles signals.
    pub(super) async fn spawn(&self, node: Node) {
        let (http, front, monitors) = (self.http(node), self.front(node), self.fronts().join(","));
        let mut command = shoal(&match node {
            Node::Monitor(_) => format!("monitor --peers {monitors}"),
            _ => format!("osd --monitors {monitors} --host {node} --capacity 10GiB"),
        });
        command.args([format!("--listen={}", http.address), format!("--advertise={front}")]);
        command.arg("--data").arg(self.site.path(&node.to_string()));
        command.env("LD_PRELOAD", &self.library);
        command.env("CALLER_ADDRESS", node.caller_address().to_string());
        self.site.configure(&mut command);
        let proxy = self.network.proxy(node, front, http.address).await;
        let process = Process::spawn(&mut command, &self.site.path(&format!("{node}.log")));
        assert!(self.running.borrow_mut().insert(node, (process, proxy)).is_none());
        http.answers("/healthz").await;
    }

    pub(crate) fn signal(&self, node: Node, signal: Signal) {
        self.running.borrow()[&node].0.signal(signal);
    }

    pub(super) fn kill(&self, node: Node) {
        self.assert_alive();
        let (process, _) = self.running.borrow_mut().remove(&node).unwrap();
        assert!(!process.output().contains("panicked"), "{node} panicked");
    }

    pub(super) async fn stop(&self, node: Node) {
        let (mut process, _proxy) = self.running.borrow_mut().remove(&node).unwrap();
        process.signal(Signal::TERM);
        let status = process.exit().await;
        assert!(status.success(), "{node} ended with {status}");
    }

    pub(super) fn assert_alive(&self) {
        for (node, (process, _)) in self.running.borrow_mut().iter_mut() {
            assert_eq!(process.status(), None, "{node} ended by itself");
        }
    }

    /// Repeats a change, at any monitor, until a quorum takes it.
    pub(crate) async fn change(&self, request: &str, body: impl Display) {
        self.try_change(request, body).await.ok();
    }

    /// The same, but the quorum may refuse.
    pub(super) async fn try_change(&self, request: &str, body: impl Display) -> Reply {
        let mut monitors = self.monitors.iter().cycle();
        let send = async || {
            let sent = monitors.next().unwrap().try_send(request, &[], body.to_string());
            match timeout(3 * GLANCE, sent).await {
                Ok(Ok(reply)) => only_if(reply, |reply| reply.status != 503).map_err(Some),
                _ => Err(None),
            }
        };
        eventually(request, send).await
    }

    pub(crate) async fn set(&self, option: &str, value: impl Display) {
        self.change(&format!("PUT /v1/config/{option}"), value).await;
    }

    /// Through a new client, which partitions can cut off as [`Node::Clients`].
    pub(crate) fn pool(&self) -> Pool {
        self.site.client(self.fronts()).pool(POOL)
    }

    /// For the harness's checks, once the faults are over. The proxies run until they are dropped.
    pub(crate) fn into_cluster(self) -> (Cluster, Vec<AbortOnDropHandle<()>>) {
        let Self { running, monitors, osds, site, .. } = self;
        let daemons = running.into_inner().into_iter();
        let (running, proxies) =
            daemons.map(|(node, (process, proxy))| ((node.to_string(), process), proxy)).unzip();
        (Cluster { running, monitors, osds, site }, proxies)
    }

    pub(super) fn http(&self, node: Node) -> &Http {
        match node {
            Node::Monitor(index) => &self.monitors[index],
            Node::Osd(index) => &self.osds[index],
            Node::Clients => unreachable!("the clients serve nothing"),
        }
    }

    /// The address that the daemon advertises.
    pub(crate) fn front(&self, node: Node) -> SocketAddr {
        let position = self.daemons().position(|daemon| daemon == node).unwrap();
        self.site.osd(self.osds.len() + position)
    }

    fn fronts(&self) -> Vec<String> {
        (0..self.monitors.len()).map(|index| self.front(Node::Monitor(index)).to_string()).collect()
    }
}

impl Http {
    /// The body of a successful `GET`.
    pub(crate) async fn try_text(&self, path: &str) -> Result<String, String> {
        match self.try_send(&format!("GET {path}"), &[], "").await {
            Ok(reply) if reply.is_success() => Ok(reply.text().to_owned()),
            other => Err(format!("{other:?}")),
        }
    }

    /// Of a monitor.
    pub(crate) async fn shows_clean(&self) -> Result<(), String> {
        let pgs: Vec<PgSummary> = self.try_get("/v1/pgs").await?;
        pgs.iter().find(|pg| pg.state != "active+clean").map_or(Ok(()), |pg| Err(format!("{pg:?}")))
    }

    pub(crate) async fn answers(&self, path: &str) {
        eventually(path, async || self.try_text(path).await).await;
    }
}

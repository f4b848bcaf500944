//! Real monitors in one process, on loopback.

mod interrupted;
mod membership;
mod quorum;
mod recovery;
mod routes;
mod subscribers;
pub(crate) mod trap;

use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use serde_json::{Value, json};
use shoal_map::Epoch;
use shoal_net::{Dialer, Hello, Lane, Receiver, Sender};
use shoal_protocol::api::{MonitorRole, MonitorView};
use shoal_protocol::monitor::{Boot, FromMonitor, ToMonitor};
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::*;

const PATIENCE: Duration = Duration::from_secs(60);

type Running = (oneshot::Sender<()>, JoinHandle<anyhow::Result<()>>);

struct Monitors {
    folder: TempDir,
    addresses: Vec<String>,
    running: Vec<Option<Running>>,
    client: reqwest::Client,
    _claims: Vec<std::net::UdpSocket>,
}

impl Monitors {
    fn stopped(count: usize) -> Self {
        let (addresses, _claims) = (0..count).map(|_| claim_port()).unzip();
        Self {
            folder: tempfile::tempdir().unwrap(),
            addresses,
            running: (0..count).map(|_| None).collect(),
            client: reqwest::Client::builder()
                .no_proxy()
                .pool_max_idle_per_host(0)
                .build()
                .unwrap(),
            _claims,
        }
    }

    async fn formed(count: usize) -> Self {
        let mut monitors = Self::stopped(count);
        (0..count).for_each(|index| monitors.start(index));
        monitors.full_quorum().await;
        monitors
    }

    /// A cluster of one, and the seat of a blank monitor that has its id but has met nobody.
    async fn stopped_with_newcomer() -> (Self, usize) {
        let mut monitors = Self::formed(1).await;
        monitors.stop(0).await;
        let seat = monitors.add_seat();
        monitors.start(seat);
        monitors.unready_because(seat, "once every monitor").await;
        monitors.stop(seat).await;
        (monitors, seat)
    }

    fn config(&self, index: usize) -> MonitorConfig {
        MonitorConfig {
            credentials: None,
            data: self.folder.path().join(index.to_string()),
            listen: self.addresses[index].clone(),
            advertise: None,
            peers: self.addresses.clone(),
        }
    }

    /// Makes a seat for one more. Those that run do not list it.
    fn add_seat(&mut self) -> usize {
        let (address, claim) = claim_port();
        self.addresses.push(address);
        self._claims.push(claim);
        self.running.push(None);
        self.addresses.len() - 1
    }

    fn start(&mut self, index: usize) {
        self.start_listing(index, 0..self.addresses.len());
    }

    fn start_listing(&mut self, index: usize, seats: impl IntoIterator<Item = usize>) {
        let peers = seats.into_iter().map(|seat| self.addresses[seat].clone()).collect();
        self.start_with(index, MonitorConfig { peers, ..self.config(index) });
    }

    fn start_with(&mut self, index: usize, config: MonitorConfig) {
        let (stop, stopped) = oneshot::channel();
        let compaction = Compaction { snapshot_every: 8, keep: 2 };
        let run = run_with(config, compaction, async { drop(stopped.await) });
        self.running[index] = Some((stop, tokio::spawn(run)));
    }

    async fn stop(&mut self, index: usize) {
        let (stop, task) = self.running[index].take().unwrap();
        drop(stop);
        timeout(PATIENCE, task).await.unwrap().unwrap().unwrap();
    }

    /// Waits for it to end by itself, and gives its error.
    async fn exit(&mut self, index: usize) -> String {
        let (_stop, task) = self.running[index].take().unwrap();
        format!("{:#}", timeout(PATIENCE, task).await.unwrap().unwrap().unwrap_err())
    }

    /// Stops it and takes its folder away. Gives where that now is.
    async fn wipe(&mut self, index: usize) -> PathBuf {
        self.stop(index).await;
        let aside = self.folder.path().join(uuid::Uuid::new_v4().to_string());
        std::fs::rename(self.config(index).data, &aside).unwrap();
        aside
    }

    async fn stop_all(&mut self) {
        for index in 0..self.addresses.len() {
            self.stop(index).await;
        }
    }

    /// `request` is a method and a path. Status 0 stands for no connection.
    async fn send(&self, index: usize, request: &str, body: &str) -> (u16, Value) {
        let (method, path) = request.split_once(' ').unwrap();
        let url = format!("http://{}{path}", self.addresses[index]);
        let request = self.client.request(method.parse().unwrap(), url).body(body.to_owned());
        let Ok(response) = request.send().await else { return (0, Value::Null) };
        let status = response.status().as_u16();
        assert_eq!(status == 503, response.headers().contains_key("retry-after"));
        let text = response.text().await.unwrap();
        (status, serde_json::from_str(&text).unwrap_or(Value::String(text)))
    }

    /// Sends again while the monitor is not available.
    async fn served(&self, index: usize, request: &str, body: &str) -> (u16, Value) {
        eventually(async || {
            Some(self.send(index, request, body).await).filter(|it| ![0, 503].contains(&it.0))
        })
        .await
    }

    async fn ok(&self, index: usize, request: &str, body: &str) -> Value {
        let (status, answer) = self.served(index, request, body).await;
        assert_eq!(status, 200, "{request}: {answer}");
        answer
    }

    async fn until(&self, index: usize, request: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(async || Some(self.send(index, request, "").await.1).filter(&holds)).await
    }

    async fn unready_because(&self, index: usize, reason: &str) {
        self.until(index, "GET /readyz", |answer| answer.to_string().contains(reason)).await;
    }

    /// Returns the leader.
    async fn full_quorum(&self) -> usize {
        let mut all = self.addresses.clone();
        all.sort();
        for index in 0..all.len() {
            self.ok(index, "GET /v1/osdmap", "").await;
        }
        let status = self.until(0, "GET /v1/status", |it| it["monitors"]["quorum"] == json!(all));
        let leader = status.await["monitors"]["leader"].clone();
        self.addresses.iter().position(|address| leader == *address).unwrap()
    }

    /// Of the folder, whether or not its monitor runs.
    async fn id(&self, index: usize) -> String {
        let path = self.config(index).data.join("identity.json");
        let read = || serde_json::from_slice::<Value>(&std::fs::read(&path).ok()?).ok();
        raft::id_text(eventually(async || read()?["id"].as_u64()).await)
    }

    /// Waits until the members are exactly these, and all are voters.
    async fn voters_are(&self, ask: usize, seats: impl IntoIterator<Item = usize>) {
        let mut expected = std::collections::BTreeSet::new();
        for seat in seats {
            expected.insert((self.id(seat).await, true));
        }
        self.until(ask, "GET /v1/monitors", |answer| {
            let members: Vec<MonitorView> =
                serde_json::from_value(answer.clone()).unwrap_or_default();
            let found = members.into_iter().map(|it| (it.id, it.role != MonitorRole::Joining));
            expected == found.collect()
        })
        .await;
    }

    async fn subscribe(&self, index: usize, have: u64) -> Link {
        let hello = Hello { lane: Lane::Monitor, cluster: None, target: None };
        let (_, sender, receiver) = eventually(async || {
            Dialer::default().connect(&self.addresses[index], hello).await.ok()
        })
        .await;
        sender.send(&ToMonitor::Subscribe { have: Epoch(have), every_epoch: true });
        Link { sender, receiver }
    }
}

struct Link {
    sender: Sender<ToMonitor>,
    receiver: Receiver<FromMonitor>,
}

impl Link {
    async fn next<T>(&mut self, mut pick: impl FnMut(FromMonitor) -> Option<T>) -> T {
        eventually(async || pick(self.receiver.recv().await.unwrap())).await
    }
}

async fn refusal(config: MonitorConfig) -> String {
    let running = run(config, std::future::pending());
    format!("{:#}", timeout(PATIENCE, running).await.unwrap().unwrap_err())
}

fn boot(address: &str) -> Boot {
    Boot {
        uuid: uuid::Uuid::new_v4(),
        id: None,
        nonce: 1,
        seen: Epoch(1),
        highest_pool: None,
        address: address.to_owned(),
        seat: String::new(),
        location: shoal_map::Location { zone: "a".to_owned(), host: "a1".to_owned() },
        capacity_bytes: 1 << 30,
    }
}

async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let trying = async {
        loop {
            match attempt().await {
                Some(value) => return value,
                None => sleep(Duration::from_millis(20)).await,
            }
        }
    };
    timeout(PATIENCE, trying).await.expect("the condition never held")
}

/// A port that stays free while its monitor is stopped: it is below the range that the kernel
/// hands out, and its UDP twin marks it as taken for other tests.
fn claim_port() -> (String, std::net::UdpSocket) {
    static NEXT: AtomicU16 = AtomicU16::new(12_100);
    loop {
        let address = format!("127.0.0.1:{}", NEXT.fetch_add(1, Ordering::Relaxed));
        if let Ok(claim) = std::net::UdpSocket::bind(&address)
            && std::net::TcpListener::bind(&address).is_ok()
        {
            return (address, claim);
        }
    }
}

//! The daemon's start and end, against a stand-in for a monitor.

use std::future::pending;
use std::path::Path;

use axum::Router;
use axum::routing::get;
use shoal_daemon::{DataFolder, Role};
use shoal_map::{ClusterId, MapHistory, OsdMap};
use shoal_net::{Identity, PEER_PATH, Receiver, Sender, Upgrade, http};
use shoal_protocol::monitor::{Boot, FromMonitor, ToMonitor};
use tempfile::tempdir;
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use crate::{OsdConfig, run};

/// It gives out a first map, and hands each boot to the test with the way to answer it.
struct Monitor {
    address: String,
    cluster: ClusterId,
    /// The cluster that each caller named.
    callers: mpsc::UnboundedReceiver<Option<ClusterId>>,
    boots: mpsc::UnboundedReceiver<(Boot, Sender<FromMonitor>)>,
}

impl Monitor {
    async fn start() -> Self {
        let listener = http::bind("127.0.0.1:0", None, None).await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let cluster = ClusterId(Uuid::new_v4());
        let (hand_over, boots) = mpsc::unbounded_channel();
        let serve = async move |sender: Sender<_>, mut receiver: Receiver<_>| {
            while let Ok(message) = receiver.recv().await {
                match message {
                    ToMonitor::Subscribe { have, .. } => {
                        let maps = MapHistory::new(OsdMap::new(cluster));
                        sender.send(&FromMonitor::Maps(maps.update_since(have)));
                    }
                    ToMonitor::Boot(boot) => _ = hand_over.send((boot, sender.clone())),
                    _ => {}
                }
            }
        };
        let identity = Identity { cluster: Some(cluster), uuid: Uuid::new_v4() };
        let (note, callers) = mpsc::unbounded_channel();
        let accept = async move |upgrade: Upgrade| {
            let _ = note.send(upgrade.hello().cluster);
            upgrade.accept(identity, serve)
        };
        tokio::spawn(http::serve(
            listener,
            Router::new().route(PEER_PATH, get(accept)),
            Default::default(),
            pending(),
        ));
        Self { address, cluster, callers, boots }
    }

    fn osd_config(&self, data: &Path) -> OsdConfig {
        OsdConfig {
            data: data.into(),
            listen: "127.0.0.1:0".into(),
            advertise: None,
            monitors: vec![self.address.clone()],
            host: None,
            seat: None,
            zone: None,
            capacity: None,
            credentials: None,
        }
    }

    /// Runs an OSD until it asks to boot, refuses that, and returns the reason for its exit.
    async fn refuse_boot(&mut self, data: &Path) -> String {
        let osd = tokio::spawn(run(self.osd_config(data), pending()));
        let (_, sender) = self.boots.recv().await.unwrap();
        sender.send(&FromMonitor::BootRefused("it was purged".into()));
        osd.await.unwrap().unwrap_err().to_string()
    }
}

#[tokio::test]
async fn an_osd_that_is_not_yet_up_answers_probes_and_stops_cleanly() {
    let (data, mut monitor) = (tempdir().unwrap(), Monitor::start().await);
    let (stop, stopped) = oneshot::channel::<()>();
    let osd = tokio::spawn(run(monitor.osd_config(data.path()), async { _ = stopped.await }));
    let (boot, _) = monitor.boots.recv().await.unwrap();
    assert_eq!(boot.location.zone, "default");
    assert!(!boot.location.host.is_empty() && boot.capacity_bytes > 0);

    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let fetch = async |path| {
        let response = client.get(format!("http://{}{path}", boot.address)).send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    };
    for (path, status) in [
        ("/healthz", 200),
        ("/readyz", 503),
        ("/v1/admin/dump_recovery_reservations", 200),
        ("/v1/admin/inventory", 200),
        ("/v1/admin/pgs/1.0", 503),
        ("/v1/admin/pgs/nonsense", 400),
    ] {
        assert_eq!(fetch(path).await.0, status, "{path}");
    }
    let pg = format!("http://{}/v1/admin/pgs/1.0", boot.address);
    for (uuid, status) in [(boot.uuid, 503), (Uuid::new_v4(), 409)] {
        for request in [client.get(&pg), client.post(format!("{pg}/repair"))] {
            let request = request.header(shoal_protocol::api::OSD_UUID_HEADER, uuid.to_string());
            assert_eq!(request.send().await.unwrap().status(), status);
        }
    }
    let (_, metrics) = fetch("/metrics").await;
    for line in [
        "shoal_osdmap_epoch 1",
        r#"shoal_reservations{reserver="local",state="queued"} 0"#,
        r#"shoal_reservations{reserver="remote",state="granted"} 0"#,
        "shoal_reservation_wait_seconds_count 0",
        "shoal_rops_active 0",
        "shoal_rops_total 0",
        r#"shoal_recovered_objects_total{kind="recovery"} 0"#,
        r#"shoal_recovered_bytes_total{kind="backfill"} 0"#,
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} is not in {metrics}");
    }

    drop(stop);
    osd.await.unwrap().unwrap();
    let folder = DataFolder::open(data.path(), Role::Osd).unwrap();
    assert_eq!((folder.uuid(), folder.cluster()), (boot.uuid, Some(monitor.cluster)));
}

#[tokio::test]
async fn an_osd_that_can_never_join_exits_with_the_reason() {
    let (data, mut monitor) = (tempdir().unwrap(), Monitor::start().await);
    assert!(monitor.refuse_boot(data.path()).await.contains("it was purged"));

    let other = Monitor::start().await;
    let error = run(other.osd_config(data.path()), pending()).await.unwrap_err();
    assert!(error.to_string().contains("belongs to another cluster"), "{error}");

    std::fs::remove_dir_all(data.path().join("store")).unwrap();
    let error = run(monitor.osd_config(data.path()), pending()).await.unwrap_err();
    assert!(format!("{error:#}").contains("is missing"), "{error:#}");
}

#[tokio::test]
async fn one_foreign_monitor_neither_stops_an_osd_nor_is_used_by_it() {
    let (data, mut own) = (tempdir().unwrap(), Monitor::start().await);
    own.refuse_boot(data.path()).await;
    // The blank OSD itself could name no cluster, but its client waited until there was one.
    assert_eq!(own.callers.recv().await, Some(None));
    while let Ok(named) = own.callers.try_recv() {
        assert_eq!(named, Some(own.cluster));
    }

    let (mut foreign, frozen) =
        (Monitor::start().await, http::bind("127.0.0.1:0", None, None).await.unwrap());
    let monitors = vec![foreign.address.clone(), frozen.local_addr().unwrap().to_string()];
    let config = OsdConfig { monitors, ..own.osd_config(data.path()) };
    let refusals = async {
        for _ in 0..10 {
            assert_eq!(foreign.callers.recv().await, Some(Some(own.cluster)));
        }
    };
    run(config, refusals).await.unwrap();
}

//! The daemon's life, from its data folder to its last commit.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, ensure};
use axum::routing::get;
use shoal_client::Client;
use shoal_daemon::{DataFolder, Role};
use shoal_map::OsdId;
use shoal_net::http::openapi::Daemon;
use shoal_net::{Audience, Dialer, Gate, MonitorLink, PEER_PATH, Premises, http};
use shoal_osd_core::{AfterCommit, Event, Osd};
use shoal_store::{Committed, IfAbsent, Next, Quota, Space, Store, StoreError};
use shoal_store_model::StoredCopy;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::driver::Driver;
use crate::inbox::{Inbox, Input};
use crate::seat::Seat;
use crate::shared::Shared;
use crate::{OsdConfig, admin, inbound, monitors, objects};

const STORE_FOLDER: &str = "store";
/// How long a stopping OSD waits for a monitor to mark it down.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
/// After more transactions than this, the store's thread is likely to have its next group waiting.
const LIGHT_GROUP: usize = 8;
/// Bounds the search for other OSDs, which is made every second.
const MAX_NEIGHBOURS: usize = 256;

pub(crate) const DAEMON: Daemon = Daemon {
    title: "Shoal OSD",
    about: "Objects, and this OSD's own state. Any OSD serves any object. A write is atomic and is \
            acknowledged once every copy has it on disk; a read sees every acknowledged write.",
    audiences: Some(AUDIENCES),
};

/// Who may use a route besides admins, who alone may use the others.
const AUDIENCES: &[(&str, Audience)] = &[
    (PEER_PATH, Audience::Everyone),
    ("/v1/admin/dump_recovery_reservations", Audience::Readers),
    ("/v1/admin/inventory", Audience::Readers),
    ("/v1/admin/pgs/{pgid}", Audience::Readers),
    ("/v1/pools/{pool}/objects", Audience::PoolUsers),
    ("/v1/pools/{pool}/objects/", Audience::PoolUsers),
    ("/v1/pools/{pool}/objects/{*name}", Audience::PoolUsers),
    ("/v1/pools/{pool}/attributes/", Audience::PoolUsers),
    ("/v1/pools/{pool}/attributes/{*name}", Audience::PoolUsers),
    ("/v1/pools/{pool}/rollback/", Audience::PoolUsers),
    ("/v1/pools/{pool}/rollback/{*name}", Audience::PoolUsers),
    ("/v1/pools/{pool}/omap/", Audience::PoolUsers),
    ("/v1/pools/{pool}/omap/{*name}", Audience::PoolUsers),
];

/// Runs an OSD until `shutdown`, or until it cannot go on, in which case the error says why.
pub async fn run(
    config: OsdConfig,
    shutdown: impl Future<Output = ()> + Send,
) -> anyhow::Result<()> {
    ensure!(!config.monitors.is_empty(), "an OSD needs a monitor's address; give --monitors");
    let location = config.location()?;
    let credentials = config.credentials.as_ref();
    let listener = http::bind(&config.listen, config.advertise.as_deref(), credentials).await?;
    let listening = listener.local_addr()?;
    let data = config.data.clone();
    let folder = spawn_blocking(move || DataFolder::open(data, Role::Osd)).await??;
    let id = folder.id().map(u32::try_from).transpose();
    let core = shoal_osd_core::OsdConfig {
        uuid: folder.uuid(),
        id: id.context("the id in the data folder is not an OSD's")?.map(OsdId),
        nonce: fastrand::u64(..),
        address: config.advertise.clone().unwrap_or_else(|| listening.to_string()),
        location,
        seat: config.seat.clone().unwrap_or_default(),
        capacity_bytes: config.capacity_bytes()?,
        unix_ms: SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .map_or(0, |age| age.as_millis() as u64),
    };
    tracing::info!(address = %listening, uuid = %core.uuid, data = ?config.data, "OSD starting");

    let (shared, inbox) = Shared::new(folder, Dialer::of_daemon(credentials));
    let _stop_on_return = shared.stopped.clone().drop_guard();
    let client =
        Client::of_cluster(shared.dialer.clone(), config.monitors.clone(), shared.joined());
    let router = admin::routes()
        .unlisted(PEER_PATH, get(inbound::upgrade), "The upgrade to Shoal's binary protocol.")
        .with_state(shared.clone())
        .merge(objects::routes(client))
        .into_router(&DAEMON);
    // Probes are answered while the store opens, and for as long as no monitor does.
    let serving = http::serve(listener, router, gate(&config, &shared), shared.stopped.cancelled());
    let working = async {
        let result = work(&config, core, &shared, inbox, shutdown).await;
        shared.stopped.cancel();
        result
    };
    let ((), result) = tokio::join!(serving, working);
    shared.tasks.close();
    shared.tasks.wait().await;
    result
}

fn gate(config: &OsdConfig, shared: &Arc<Shared>) -> Gate {
    let named = shared.clone();
    Gate::new(Premises {
        credentials: config.credentials.clone(),
        addresses: config.advertise.iter().chain([&config.listen]).cloned().collect(),
        audiences: AUDIENCES,
        identity: Box::new(move || named.identity()),
        maps: shared.map.subscribe(),
    })
}

async fn work(
    config: &OsdConfig,
    core: shoal_osd_core::OsdConfig,
    shared: &Arc<Shared>,
    inbox: Inbox,
    shutdown: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let mut shutdown = pin!(shutdown);
    if let Some(cluster) = shared.identity().cluster {
        tracing::info!(%cluster, "waiting for a monitor of this cluster");
        tokio::select! {
            confirmed = monitors::confirm_cluster(&shared.dialer, &config.monitors, cluster) => confirmed?,
            () = &mut shutdown => return Ok(()),
        }
    }
    let seat = Seat::new(shared.inbox.clone());
    let (store, copies) = open_store(config, shared, seat.clone()).await?;
    tracing::info!(pgs = copies.len(), "the store is open");
    let link =
        MonitorLink::new(shared.dialer.clone(), config.monitors.clone(), shared.identity().cluster);
    let store = Arc::new(store);
    let core = Osd::new(shoal_daemon::now(), core, copies);
    let driver = Driver::new(core, inbox, store.clone(), link.sender(), shared.clone());
    shared.spawn(monitors::relay(link, shared.clone()));

    let mut driving = AbortOnDropHandle::new(tokio::spawn(seat.run(driver)));
    let stopping = pin!(async {
        shutdown.await;
        tracing::info!("stopping");
        shared.inbox.finished(Input::Event(Event::Stop));
    });
    let ended = tokio::select! {
        ended = &mut driving => Some(ended),
        () = stopping => timeout(STOP_TIMEOUT, &mut driving).await.ok(),
    };
    if ended.is_none() {
        tracing::warn!("no monitor answered; peers will report this OSD down");
        driving.abort();
        let _ = driving.await;
    }
    // To close the store waits for its last commit.
    shared.tasks.spawn_blocking(move || drop(store));
    ended.map_or(Ok(()), |ended| ended.context("the OSD has broken an invariant")?)
}

async fn open_store(
    config: &OsdConfig,
    shared: &Shared,
    seat: Arc<Seat>,
) -> anyhow::Result<(Store<AfterCommit>, Vec<StoredCopy>)> {
    let has_joined = shared.identity().cluster.is_some();
    let if_absent = if has_joined { IfAbsent::Refuse } else { IfAbsent::Create };
    let (path, inbox) = (config.data.join(STORE_FOLDER), shared.inbox.clone());
    let (hold_figure, held_figure) = mpsc::channel();
    let report = move |report: Result<Committed<_>, StoreError>| match report
        .context("a commit failed, so this OSD stops; check its disk")
    {
        Ok(committed) => {
            let is_light = committed.len() <= LIGHT_GROUP;
            inbox.finished_quietly(Input::Stored(held_figure.try_recv().ok(), committed));
            if is_light { seat.turn_here() } else { inbox.rouse() }
        }
        Err(error) => inbox.finished(Input::Failed(error)),
    };
    let quota = quota(config, shared, hold_figure);
    match spawn_blocking(move || Store::open_within(&path, if_absent, quota, report)).await? {
        Err(error @ (StoreError::Damaged(_) | StoreError::Engine(_))) => Err(error).context(
            "cannot open the store; check the disk, or keep this data folder aside and start \
             with an empty one to join as a new OSD",
        ),
        opened => Ok(opened?),
    }
}

/// Figures share the commits' queue, so the core has one in its first turn, and each comes before
/// the commits that it includes.
fn quota(config: &OsdConfig, shared: &Shared, hold_figure: mpsc::Sender<Space>) -> Quota {
    let (data, inbox) = (config.data.clone(), shared.inbox.clone());
    Quota {
        capacity_bytes: config.capacity.unwrap_or(u64::MAX),
        sharers: Box::new(move || osds_sharing_file_system(&data)),
        report: Box::new(move |space, next| match next {
            Next::Report => _ = hold_figure.send(space),
            Next::Nothing => inbox.finished(Input::Stored(Some(space), Vec::new())),
        }),
    }
}

/// Only the data folders next to this one can be found.
fn osds_sharing_file_system(data: &Path) -> u64 {
    let device = |folder: &Path| {
        let store = folder.join(STORE_FOLDER);
        store.join("extents").metadata().ok().map(|found| found.dev())
    };
    let Some(own) = device(data) else { return 1 };
    let neighbours = fs::read_dir(data.join("..")).into_iter().flatten().flatten();
    neighbours.take(MAX_NEIGHBOURS).filter(|entry| device(&entry.path()) == Some(own)).count()
        as u64
}

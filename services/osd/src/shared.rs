use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use shoal_daemon::{DataFolder, FolderError};
use shoal_map::{ClusterId, OsdMap, Time};
use shoal_net::{Budget, Dialer, Identity};
use shoal_osd_core::{Osd, Session};
use shoal_store::Reader;
use tokio::sync::{Semaphore, SetOnce, oneshot, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use uuid::Uuid;

use crate::inbox::{Inbox, InboxSender, Input};
use crate::metrics::Metrics;
use crate::readiness::CatchingUp;

/// Large requests of all clients together, from their arrival until every copy has them.
const REQUEST_BYTES: usize = 96 << 20;
/// The results of large reads together, until they have been written to their clients.
const READ_BYTES: usize = 96 << 20;
/// Large messages of all peers together, until they are on this OSD's disk.
const PEER_BYTES: usize = 96 << 20;
const INVENTORY_THREADS: usize = 2;

/// What the daemon's tasks and routes have in common.
pub(crate) struct Shared {
    pub inbox: InboxSender,
    pub metrics: Metrics,
    pub dialer: Dialer,
    /// The map that tokens are checked against.
    pub map: watch::Sender<Option<Arc<OsdMap>>>,
    pub request_budget: Budget,
    pub read_budget: Budget,
    pub peer_budget: Budget,
    pub inventory_threads: Arc<Semaphore>,
    pub stopped: CancellationToken,
    /// The daemon waits for these before it lets go of its folder.
    pub tasks: TaskTracker,
    /// Set once the store is open and the core runs.
    pub started: OnceLock<()>,
    pub catching_up: CatchingUp,
    folder: Mutex<DataFolder>,
    uuid: Uuid,
    cluster: Arc<SetOnce<ClusterId>>,
    next_session: AtomicU64,
}

impl Shared {
    pub(crate) fn new(folder: DataFolder, dialer: Dialer) -> (Arc<Self>, Inbox) {
        let (sender, inbox) = Inbox::new();
        let shared = Self {
            inbox: sender,
            metrics: Metrics::new(),
            dialer,
            map: watch::Sender::new(None),
            request_budget: Budget::new(REQUEST_BYTES),
            read_budget: Budget::new(READ_BYTES),
            peer_budget: Budget::new(PEER_BYTES),
            inventory_threads: Arc::new(Semaphore::new(INVENTORY_THREADS)),
            stopped: CancellationToken::new(),
            tasks: TaskTracker::new(),
            started: OnceLock::new(),
            catching_up: CatchingUp::new(folder.id().is_some()),
            uuid: folder.uuid(),
            cluster: Arc::new(SetOnce::new_with(folder.cluster())),
            folder: Mutex::new(folder),
            next_session: AtomicU64::new(0),
        };
        (Arc::new(shared), inbox)
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity { cluster: self.cluster.get().copied(), uuid: self.uuid }
    }

    /// The data folder's cluster, once it has one.
    pub(crate) fn joined(&self) -> impl Future<Output = ClusterId> + use<> {
        let cluster = self.cluster.clone();
        async move { *cluster.wait().await }
    }

    pub(crate) fn new_session(&self) -> Session {
        Session(self.next_session.fetch_add(1, Ordering::Relaxed))
    }

    /// Runs a task until it ends or the daemon stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stopped.child_token().run_until_cancelled_owned(task));
    }

    /// Runs `work` where it may block, once one of `threads` is free. The thread counts as taken
    /// until the work ends, even if the caller has given up.
    pub(crate) async fn on_thread<T: Send + 'static>(
        &self,
        threads: &Arc<Semaphore>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let thread = threads.clone().acquire_owned().await?;
        Ok(self.tasks.spawn_blocking(move || (work(), drop(thread)).0).await?)
    }

    /// Looks at the core between two of its turns. `None` while the daemon starts or stops.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Osd, &Reader, Time) -> T + Send + 'static,
    ) -> Option<T> {
        self.started.get()?;
        let (reply, answer) = oneshot::channel();
        let answering = move |core: &Osd, reader: &Reader, now| {
            let _ = reply.send(question(core, reader, now));
        };
        self.inbox.operator(Input::Question(Box::new(answering))).await;
        answer.await.ok()
    }

    pub(crate) async fn join_cluster(self: &Arc<Self>, cluster: ClusterId) -> anyhow::Result<()> {
        self.change_folder(move |folder| folder.join_cluster(cluster)).await?;
        // The folder has just refused any other value.
        let _ = self.cluster.set(cluster);
        Ok(())
    }

    pub(crate) async fn change_folder(
        self: &Arc<Self>,
        change: impl FnOnce(&mut DataFolder) -> Result<(), FolderError> + Send + 'static,
    ) -> anyhow::Result<()> {
        let shared = self.clone();
        let changing = move || change(&mut shared.folder.lock().expect("no change panics"));
        Ok(self.tasks.spawn_blocking(changing).await??)
    }
}

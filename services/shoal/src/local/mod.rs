//! A cluster of child processes on this machine, for `shoal dev` and `shoal demo`.

mod daemon;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures_util::future::{join_all, select_all};
use shoal_client::Keys;
use shoal_map::OsdId;
use shoal_protocol::api::{OsdMapView, PoolSettings, PoolView};

pub(crate) use self::daemon::Daemon;
use crate::output::list;
use shoal_admin::{Api, Dialer};

pub(crate) const MONITORS: usize = 3;
pub(crate) const POOL: &str = "data";

const START_TIMEOUT: Duration = Duration::from_secs(60);
const START_POLL: Duration = Duration::from_millis(10);

pub(crate) struct LocalCluster {
    pub(crate) api: Api,
    /// The monitors, the OSDs, and then the gateway if there is one.
    daemons: Vec<Daemon>,
    osds: Range<usize>,
}

impl LocalCluster {
    /// Starts nothing yet. `addresses` are the monitors', and then one for each OSD.
    pub(crate) fn new(folder: &Path, addresses: &[SocketAddr], osd_capacity: u64) -> Result<Self> {
        let logs = folder.join("logs");
        std::fs::create_dir_all(&logs)
            .with_context(|| format!("cannot create {}", logs.display()))?;
        let (monitors, osds) = addresses.split_at(MONITORS);
        let api = Api::new(Dialer::default(), monitors.iter().map(ToString::to_string).collect());
        let all = api.monitors().join(",");

        let daemon = |role: &str, index: usize, address: SocketAddr, arguments: &[&str]| {
            let mut arguments: Vec<OsString> = arguments.iter().map(Into::into).collect();
            arguments.extend(["--data".into(), folder.join(format!("{role}-{index}")).into()]);
            let log = logs.join(format!("{role}-{index}.log"));
            Daemon::new(format!("{role}.{index}"), address, log, arguments)
        };
        let mut daemons = Vec::new();
        for (index, &address) in monitors.iter().enumerate() {
            daemons.push(daemon("mon", index, address, &["monitor", "--peers", &all]));
        }
        for (index, &address) in osds.iter().enumerate() {
            let (host, capacity) = (host(index), osd_capacity.to_string());
            let arguments = ["osd", "--monitors", &all, "--host", &host, "--capacity", &capacity];
            daemons.push(daemon("osd", index, address, &arguments));
        }
        Ok(Self { api, osds: MONITORS..daemons.len(), daemons })
    }

    pub(crate) fn with_gateway(mut self, address: SocketAddr) -> Self {
        let (monitors, size) = (self.api.monitors().join(","), self.pool_size().to_string());
        let arguments = ["gateway", "--monitors", &monitors, "--s3-pool-size", &size];
        let log = self.daemons[0].log.with_file_name("gateway.log");
        self.daemons.push(Daemon::new(
            "gateway".into(),
            address,
            log,
            arguments.map(Into::into).into(),
        ));
        self
    }

    pub(crate) fn require_free_ports(&self) -> Result<()> {
        self.daemons.iter().try_for_each(Daemon::require_free_port)
    }

    /// Starts every daemon, and creates the pool unless it exists.
    pub(crate) async fn start(&mut self, pg_num: u32) -> Result<()> {
        let api = self.api.clone();
        self.daemons[..MONITORS].iter_mut().try_for_each(Daemon::start)?;
        let mut map =
            self.wait("the monitors' quorum", async || api.osdmap(None).await.ok()).await?;

        for index in 0..self.osds.len() {
            self.daemons[MONITORS + index].start()?;
            // Ids go by order of first boot, so a new OSD boots alone to get that of its folder.
            if id_on_host(&map, index).is_none() {
                let booted = async || {
                    api.osdmap(None).await.ok().filter(|map| id_on_host(map, index).is_some())
                };
                map = self.wait("an OSD's first boot", booted).await?;
            }
        }
        self.name_osds(&map);

        if !map.pools.iter().any(|pool| pool.name == POOL) {
            let size = self.pool_size();
            let (size, min_size) = (Some(size), Some(size - size / 2));
            let settings =
                PoolSettings { size, min_size, pg_num: Some(pg_num), ..Default::default() };
            api.put::<PoolView>(&format!("/v1/pools/{POOL}"), settings).await?;
        }
        self.daemons[self.osds.end..].iter_mut().try_for_each(Daemon::start)
    }

    /// Waits until every OSD has booted, and every PG of the pool and the gateway serve.
    pub(crate) async fn serving(&mut self) -> Result<()> {
        let api = self.api.clone();
        let addresses = self.daemons[MONITORS..].iter().map(|daemon| daemon.address.to_string());
        for address in Vec::from_iter(addresses) {
            self.wait("the daemons' start", async || api.is_ready(&address).await.then_some(()))
                .await?;
        }
        // A listing needs every PG, and is answered the moment that the last one is active.
        let pool = crate::objects::connect(&api, POOL).await?;
        self.wait("the PGs' peering", async || pool.list(Keys::all().limit(1)).await.ok()).await?;
        self.name_osds(&api.osdmap(None).await?);
        Ok(())
    }

    /// Each before those that it needs: OSDs, for one, tell the monitors.
    pub(crate) async fn stop(&mut self) {
        for some in [self.osds.end..self.daemons.len(), self.osds.clone(), 0..MONITORS] {
            join_all(self.daemons[some].iter_mut().map(Daemon::stop)).await;
        }
    }

    /// Waits for a daemon to end by itself, and gives its name and what is known of why.
    pub(crate) async fn death(&mut self) -> (String, String) {
        let deaths = self.daemons.iter_mut().map(|daemon| Box::pin(daemon.death()));
        let (account, index, _) = select_all(deaths).await;
        (self.daemons[index].name.clone(), account)
    }

    /// Runs `work`, unless a daemon dies first.
    pub(crate) async fn supervise<T>(
        &mut self,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            (_, account) = self.death() => Err(anyhow!(account)),
            result = work => result,
        }
    }

    pub(crate) fn daemons(&self) -> &[Daemon] {
        &self.daemons
    }

    pub(crate) fn osds(&self) -> &[Daemon] {
        &self.daemons[self.osds.clone()]
    }

    pub(crate) fn daemon(&mut self, name: &str) -> Result<&mut Daemon> {
        let Some(index) = self.daemons.iter().position(|daemon| daemon.name == name) else {
            let names = list(self.daemons.iter().map(|daemon| &daemon.name));
            bail!("there is no daemon {name:?}; there are {names}");
        };
        Ok(&mut self.daemons[index])
    }

    fn pool_size(&self) -> u8 {
        self.osds.len().min(3) as u8
    }

    async fn wait<T>(&mut self, what: &str, check: impl AsyncFn() -> Option<T>) -> Result<T> {
        let polling = async {
            loop {
                match check().await {
                    Some(value) => return value,
                    None => tokio::time::sleep(START_POLL).await,
                }
            }
        };
        self.supervise(async {
            let value = tokio::time::timeout(START_TIMEOUT, polling).await;
            value.map_err(|_| anyhow!("gave up waiting for {what}"))
        })
        .await
    }

    /// Ids are never reused, so the OSD of a folder that was emptied is not named as the folder is.
    fn name_osds(&mut self, map: &OsdMapView) {
        for (index, daemon) in self.daemons[self.osds.clone()].iter_mut().enumerate() {
            if let Some(id) = id_on_host(map, index) {
                daemon.name = id.to_string();
            }
        }
    }
}

fn host(index: usize) -> String {
    format!("host-{index}")
}

fn id_on_host(map: &OsdMapView, index: usize) -> Option<OsdId> {
    map.osds.iter().filter(|osd| osd.host == host(index)).map(|osd| osd.id).max()
}

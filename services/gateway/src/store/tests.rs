//! The orders of events that real clients seldom bring about, on a real monitor and OSD.
//!
//! No collector runs by itself here: each test makes its passes.

mod format;
mod listing;
mod races;

use std::future::pending;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use shoal_admin::{Api, Dialer};
use shoal_client::Keys;
use shoal_monitor::MonitorConfig;
use shoal_osd::OsdConfig;
use shoal_protocol::api::{PoolSettings, PoolView};
use tempfile::TempDir;

use super::collector::Tides;
use super::markers::BEATS;
use super::records::{Description, Head};
use super::writer::{Draft, Source};
use super::*;

const LARGE: usize = SMALL_BYTES as usize + 1;

struct Fixture {
    store: Store,
    bucket: Arc<Bucket>,
    _folder: TempDir,
}

impl Source for Option<Bytes> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        Ok(self.take())
    }
}

impl Fixture {
    async fn new() -> Self {
        Self::collecting_after(Duration::from_secs(3600)).await
    }

    async fn collecting_after(time: Duration) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let own = format!("127.{}.{}.1", fastrand::u8(1..255), fastrand::u8(..));
        let ip = if cfg!(target_os = "linux") { &own } else { "127.0.0.1" };
        let listen = format!("{ip}:{}", fastrand::u16(2000..10000));
        let monitors = vec![listen.clone()];
        let (data, peers) = (folder.path().join("monitor"), monitors.clone());
        let monitor = MonitorConfig { data, listen, advertise: None, peers, credentials: None };
        let osd = OsdConfig {
            data: folder.path().join("osd"),
            listen: "127.0.0.1:0".into(),
            advertise: None,
            monitors: monitors.clone(),
            host: Some("host".into()),
            zone: None,
            seat: None,
            capacity: None,
            credentials: None,
        };
        let monitor = tokio::spawn(shoal_monitor::run(monitor, pending()));
        tokio::spawn(shoal_osd::run(osd, pending()));
        let api = Api::new(Dialer::default(), monitors);
        let settings = PoolSettings { size: Some(1), pg_num: Some(4), ..Default::default() };
        while api.put::<PoolView>("/v1/pools/s3", &settings).await.is_err() {
            assert!(!monitor.is_finished(), "{:?}", monitor.await);
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let store = Store::new(api.client().clone(), ("s3", None), time, Arc::new(Metrics::new()));
        store.create_bucket("bucket", None).await.unwrap();
        Self { bucket: store.bucket("bucket").await.unwrap(), store, _folder: folder }
    }

    async fn draft(&self, key: &str, bytes: &[u8]) -> Draft {
        let (mut source, size) = (Some(Bytes::copy_from_slice(bytes)), bytes.len() as u64);
        self.store.write_object((&self.bucket, key), &mut source, size, None).await.unwrap()
    }

    async fn publish(&self, key: &str, draft: Draft) -> Result<Head> {
        let target = (&*self.bucket, key.to_owned());
        self.store.publish_draft(target, draft, Description::default(), &|_| Ok(())).await
    }

    async fn put(&self, key: &str, bytes: &[u8]) -> Head {
        self.publish(key, self.draft(key, bytes).await).await.unwrap()
    }

    async fn get(&self, key: &str) -> Option<Vec<u8>> {
        let object = self.store.object(self.bucket.id, key).await.unwrap()?;
        Some(drain(self.store.reader(object.content, 0..object.head.summary.size)).await)
    }

    /// Enough passes for a marker that nothing touches to be acted on, `rounds` times.
    async fn collect(&self, rounds: u32) {
        let mut tides = Tides::default();
        for _ in 0..rounds * (BEATS + 1) {
            self.store.pass(&mut tides).await.unwrap();
        }
    }

    async fn count(&self, prefix: &str) -> usize {
        let all = self.store.pool.list_all(Keys::with_prefix(prefix));
        all.try_collect::<Vec<_>>().await.unwrap().len()
    }
}

async fn drain(mut source: impl Source) -> Vec<u8> {
    let mut all = Vec::new();
    while let Some(piece) = source.next().await.unwrap() {
        all.extend_from_slice(&piece);
    }
    all
}

fn noise(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::fill(&mut bytes);
    bytes
}

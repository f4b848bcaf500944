//! Every change that a run must undo: its pool, options, holds, and a wipe that is half done.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use futures_util::future::join_all;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use shoal_admin::{Api, Method, StatusCode, status_of};
use shoal_kube::HOLD_ANNOTATION;
use shoal_map::{OptionSpec, PoolId};
use shoal_protocol::api::{Applied, PoolSettings, PoolView};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::failure::{PAUSE, persist};
use crate::journal::{Entry, Journal, Remains};
use crate::release::{Release, uid_of};
use crate::timeline::Timeline;
use crate::{PG_NUM, POOL, POOL_SIZE, limits};

/// A hold is renewed while it is wanted, so that it soon ends by itself if the run is killed.
const HOLD_TIME: Duration = Duration::from_secs(60);
const HOLD_RENEWAL: Duration = Duration::from_secs(10);
/// Within the 30 s that Kubernetes gives a pod by default.
const UNDO_TIMEOUT: Duration = Duration::from_secs(20);
/// The part of that which goes to waiting for an OSD that was held.
const RETURN_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Changes<'a> {
    api: &'a Api,
    release: &'a Release,
    timeline: &'a Timeline,
    pub(crate) objects: shoal_client::Pool,
    journal: Journal,
    pool: Option<PoolId>,
    renewed: Instant,
}

impl<'a> Changes<'a> {
    pub(crate) fn new(api: &'a Api, release: &'a Release, timeline: &'a Timeline) -> Self {
        let objects = api.client().pool(POOL);
        let journal = Journal::new(&objects);
        Self { api, release, timeline, objects, journal, pool: None, renewed: Instant::now() }
    }

    /// Undoes a run that was killed, if there was one. It fails if a run is alive.
    pub(crate) async fn clear_remains(&mut self) -> Result<bool> {
        let Some(pool) = persist(async || self.find_pool().await).await? else { return Ok(false) };
        let remains = self.journal.inspect(self.timeline).await?;
        self.journal.acquire(remains).await?;
        self.pool = Some(pool.id);
        self.timeline.milestone("ChaosUndoing", "undoing an earlier run, which did not finish");
        self.undo().await?;
        Ok(true)
    }

    /// Of two runs that make the pool at once, the one that writes the journal owns it.
    pub(crate) async fn make_pool(&mut self) -> Result<PoolView> {
        let (size, min_size) = (Some(POOL_SIZE), Some(POOL_SIZE - 1));
        let settings = PoolSettings { size, min_size, pg_num: Some(PG_NUM), ..Default::default() };
        let pool: PoolView = persist(async || self.api.put(&pool_path(), &settings).await).await?;
        self.pool = Some(pool.id);
        self.journal.acquire(Remains::NONE).await?;
        Ok(pool)
    }

    /// Leaves the option alone if `wanted` gives the value that it has.
    pub(crate) async fn adjust(&self, name: &str, wanted: impl Fn(f64) -> f64) -> Result<()> {
        let before = persist(async || self.option(name).await).await?;
        let set = wanted(before);
        if set != before {
            self.record(&Entry::Option { name: name.to_owned(), before, set }).await?;
            persist(async || self.set_option(name, Some(set)).await).await?;
            self.timeline.line("option", format!("{name} = {set}, from {before}"));
        }
        Ok(())
    }

    pub(crate) async fn at_least_default(&self, name: &str) -> Result<()> {
        let default = OptionSpec::find(name)?.default;
        self.adjust(name, |value| value.max(default)).await
    }

    /// Keeps the seat's next pod from starting its OSD.
    pub(crate) async fn hold(&mut self, seat: &str, claim: &PersistentVolumeClaim) -> Result<()> {
        let before = claim.annotations().get(HOLD_ANNOTATION).cloned();
        let claim_uid = uid_of(claim).to_owned();
        self.record(&Entry::Hold { seat: seat.to_owned(), claim_uid, before }).await?;
        persist(async || self.renew_holds().await).await
    }

    /// The claim goes once its pod has, which [`Release::refill`] sees to.
    pub(crate) async fn wipe(&self, seat: &str, claim: &PersistentVolumeClaim) -> Result<()> {
        let claim_uid = uid_of(claim).to_owned();
        self.record(&Entry::Wipe { seat: seat.to_owned(), claim_uid }).await?;
        persist(async || self.release.delete_claim(claim).await).await
    }

    /// To be called every few seconds at least.
    pub(crate) async fn keep_up(&mut self) -> Result<()> {
        self.journal.check()?;
        if self.renewed.elapsed() > HOLD_RENEWAL {
            self.renew_holds().await?;
        }
        Ok(())
    }

    pub(crate) async fn restore(&self, option: &str) -> Result<()> {
        self.revert(|entry| matches!(entry, Entry::Option { name, .. } if name == option)).await
    }

    /// Side by side, so that one which fails or hangs holds up no other.
    pub(crate) async fn revert(&self, is_due: impl Fn(&Entry) -> bool) -> Result<()> {
        let entries = self.journal.entries();
        let revert = async |entry| {
            persist(async || self.revert_one(entry).await).await?;
            self.journal.remove(entry);
            Ok(())
        };
        join_all(entries.iter().filter(|it| is_due(it)).map(revert)).await.into_iter().collect()
    }

    /// The pool goes last, and stays if anything else does, since it holds the journal.
    pub(crate) async fn undo(&mut self) -> Result<()> {
        let Some(pool) = self.pool else { return Ok(()) };
        let returned_by = Instant::now() + RETURN_TIMEOUT;
        let undo = async {
            if !self.journal.is_own().await? {
                return Ok(());
            }
            let entries = self.journal.entries();
            self.revert(|_| true).await?;
            for entry in entries {
                if let Entry::Hold { seat, .. } = entry
                    && timeout_at(returned_by, self.until_back(&seat)).await.is_err()
                {
                    self.timeline.line("undo", format!("{seat} will be marked in when it boots"));
                }
            }
            persist(async || self.delete_pool(pool).await).await
        };
        let undone = timeout(UNDO_TIMEOUT, undo).await;
        undone.unwrap_or_else(|_| Err(anyhow!("out of time"))).with_context(|| self.leftovers())?;
        (self.pool, self.journal) = (None, Journal::new(&self.objects));
        Ok(())
    }

    fn leftovers(&self) -> String {
        let describe = |entry| match entry {
            Entry::Option { name, before, .. } => format!("{name}, which was {before}"),
            Entry::Hold { seat, .. } => format!("the hold on {seat}"),
            Entry::Wipe { seat, .. } => {
                format!("the wipe of {seat} (if it stays Pending, delete it)")
            }
        };
        let entries = self.journal.entries().into_iter().map(describe);
        entries.chain([format!("the pool {POOL}")]).collect::<Vec<_>>().join("; ")
    }

    async fn record(&self, entry: &Entry) -> Result<()> {
        persist(async || self.journal.add(entry).await).await
    }

    async fn renew_holds(&mut self) -> Result<()> {
        let until = humantime::format_rfc3339_seconds(SystemTime::now() + HOLD_TIME).to_string();
        for entry in self.journal.entries() {
            if let Entry::Hold { seat, claim_uid, .. } = entry {
                self.release.set_hold(&seat, &claim_uid, Some(&until)).await?;
            }
        }
        self.renewed = Instant::now();
        Ok(())
    }

    async fn revert_one(&self, entry: &Entry) -> Result<()> {
        match entry {
            Entry::Option { name, before, set } => {
                let (now, default) = (self.option(name).await?, OptionSpec::find(name)?.default);
                let Some(value) = restoration(*before, *set, now, default) else {
                    self.timeline.line("undo", format!("{name} stays {now}, as someone set it"));
                    return Ok(());
                };
                self.set_option(name, value).await?;
                self.timeline.line("undo", format!("{name} = {before} again"));
            }
            Entry::Hold { seat, claim_uid, before } => {
                self.release.set_hold(seat, claim_uid, before.as_deref()).await?;
                self.timeline.line("undo", format!("{seat} is no longer held"));
            }
            // A wipe can only be finished.
            Entry::Wipe { seat, claim_uid } => {
                while !self.release.refill(seat, claim_uid).await? {
                    sleep(PAUSE).await;
                }
            }
        }
        Ok(())
    }

    /// The boot takes an automatic out mark away.
    async fn until_back(&self, seat: &str) {
        loop {
            let osds = self.api.osdmap(None).await.map(|map| map.osds).unwrap_or_default();
            if osds.iter().any(|osd| osd.seat == seat && osd.up) {
                return;
            }
            sleep(PAUSE).await;
        }
    }

    async fn option(&self, name: &str) -> Result<f64> {
        limits::option(&self.api.get("/v1/config").await?, name)
    }

    async fn set_option(&self, name: &str, value: Option<f64>) -> Result<Applied> {
        let path = format!("/v1/config/{name}");
        match value {
            Some(value) => self.api.put(&path, value).await,
            None => self.api.apply(Method::DELETE, &path).await,
        }
    }

    async fn find_pool(&self) -> Result<Option<PoolView>> {
        match self.api.get(&pool_path()).await {
            Err(error) if status_of(&error) == Some(StatusCode::NOT_FOUND) => Ok(None),
            found => found.map(Some),
        }
    }

    /// By the time of a second try, the name may be that of the next run's pool.
    async fn delete_pool(&self, id: PoolId) -> Result<()> {
        if self.find_pool().await?.is_some_and(|pool| pool.id == id) {
            match self.api.apply(Method::DELETE, &format!("{}?confirm=true", pool_path())).await {
                Err(error) if status_of(&error) != Some(StatusCode::NOT_FOUND) => {
                    return Err(error);
                }
                _ => self.timeline.line("undo", format!("the pool {POOL} is deleted")),
            }
        }
        Ok(())
    }
}

fn pool_path() -> String {
    format!("/v1/pools/{POOL}")
}

/// The value to set, with `None` for a reset, or nothing if someone else has changed the option.
fn restoration(before: f64, set: f64, now: f64, default: f64) -> Option<Option<f64>> {
    (now == set || now == before).then_some((before != default).then_some(before))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_goes_back_to_what_it_was_unless_someone_has_changed_it() {
        assert_eq!(restoration(600.0, 5.0, 5.0, 600.0), Some(None));
        assert_eq!(restoration(120.0, 5.0, 5.0, 600.0), Some(Some(120.0)));
        assert_eq!(restoration(120.0, 5.0, 120.0, 600.0), Some(Some(120.0)));
        assert_eq!(restoration(120.0, 5.0, 300.0, 600.0), None);
    }
}

//! A run from start to end: refuse or prepare, inflict, check, undo, report.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::ObjectReference;
use kube::Resource;
use shoal_admin::{Api, Signals};
use shoal_protocol::api::Status;
use tokio::time::{Instant, sleep};

use crate::changes::Changes;
use crate::failure::{Cause, PAUSE, persist};
use crate::history::History;
use crate::limits::{require_bearable, require_health};
use crate::plan::{Experiment, Fault, deal};
use crate::release::Release;
use crate::report::{EpochRange, Report};
use crate::stage::Stage;
use crate::timeline::Timeline;
use crate::workload::Workload;
use crate::{Chaos, POOL};

/// For a cluster that is only just becoming healthy.
const HEALTH_PATIENCE: Duration = Duration::from_secs(10);

struct Run<'a> {
    chaos: &'a Chaos,
    api: &'a Api,
    timeline: &'a Timeline,
    seed: u64,
    report: Report,
}

pub(crate) async fn run(chaos: &Chaos, api: &Api) -> Result<()> {
    let mut signals = Signals::catch()?;
    // Small enough to survive any JSON or YAML reader.
    let seed = chaos.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    let report = Report::new(chaos.experiment, &chaos.release, seed);
    let timeline = &Timeline::start();
    let mut run = Run { chaos, api, timeline, seed, report };

    let (played, undone) = match signals.guard(run.find_release()).await {
        Ok(release) => {
            let mut changes = Changes::new(api, &release, timeline);
            let played = run.perform(&release, &mut changes, &mut signals).await;
            if let Err(error) = &played {
                timeline.line("chaos", format!("{error:#}"));
            }
            (played, changes.undo().await)
        }
        Err(error) => (Err(error), Ok(())),
    };

    let error = run.report.conclude(played, undone, timeline.elapsed());
    let (experiment, reason) = (chaos.experiment, run.report.reason());
    match &error {
        Some(error) => timeline.event("Warning", &reason, format!("{experiment}: {error}")),
        None => timeline.milestone(&reason, format!("{experiment} passed: no object was lost")),
    }
    timeline.flush().await;
    let printed = writeln!(io::stdout(), "{}", serde_json::to_string(&run.report)?);
    error.map_or(printed.context("cannot print the report"), Err)
}

impl<'a> Run<'a> {
    async fn find_release(&self) -> Result<Release> {
        let client = shoal_kube::connect()?;
        if let Some(pod) = &self.chaos.pod {
            let subject = ObjectReference {
                api_version: Some("v1".to_owned()),
                kind: Some("Pod".to_owned()),
                namespace: Some(client.default_namespace().to_owned()),
                name: Some(pod.clone()),
                ..ObjectReference::default()
            };
            self.timeline.record_events(&client, subject);
        }
        let release = persist(async || Release::find(&client, &self.chaos.release).await).await?;
        self.timeline.record_events(&client, release.osds.0.object_ref(&()));
        Ok(release)
    }

    /// Whatever way it ends, the report has all that was measured.
    async fn perform<'run>(
        &mut self,
        release: &'run Release,
        changes: &mut Changes<'run>,
        signals: &mut Signals,
    ) -> Result<()>
    where
        'a: 'run,
    {
        let (faults, status) = signals.guard(self.admit(release, changes)).await?;
        let map = signals.guard(persist(async || self.api.osdmap(None).await)).await?;
        let pool = signals.guard(changes.make_pool()).await?;
        let first = map.epoch;
        let mut stage = Stage {
            api: self.api,
            release,
            timeline: self.timeline,
            workload: Workload::new(&changes.objects, pool.clone(), self.seed),
            changes,
            pool,
            patience: self.chaos.timeout,
            history: History::new(map),
            status,
            record: Default::default(),
            struck: Duration::ZERO,
            shown: Default::default(),
        };
        self.report.has_begun = true;
        let played = signals.guard(self.play(&mut stage, faults)).await;
        self.report.faults.extend(stage.take_record());
        self.report.epochs = Some(EpochRange { first, last: stage.history.map.epoch });
        stage.workload.account(&mut self.report);
        played
    }

    /// Gives the faults that the cluster can bear. It changes nothing but what a killed run left.
    async fn admit(
        &mut self,
        release: &Release,
        changes: &mut Changes<'_>,
    ) -> Result<(Vec<Fault>, Status)> {
        self.require_own_cluster(release).await?;
        self.report.undid_earlier_run = changes.clear_remains().await?;
        let patience =
            if self.report.undid_earlier_run { self.chaos.timeout } else { HEALTH_PATIENCE };
        let status = self.await_health(patience).await?;
        release.osds.require_settled()?;
        release.monitors.require_settled()?;

        let map = persist(async || self.api.osdmap(None).await).await?;
        let config = persist(async || self.api.get("/v1/config").await).await?;
        let (mut faults, mut refusals) = (Vec::new(), Vec::new());
        for &fault in self.chaos.experiment.faults() {
            match require_bearable(fault, &status, &map, &config) {
                Ok(()) => faults.push(fault),
                Err(refusal) => refusals.push(refusal),
            }
        }
        if faults.is_empty() {
            return Err(refusals.remove(0));
        }
        refusals.iter().for_each(|why| self.timeline.line("chaos", format!("left out: {why}")));
        Ok((faults, status))
    }

    async fn require_own_cluster(&self, release: &Release) -> Result<()> {
        let seats = release.monitors.seats();
        let check = async || {
            let status: Status = self.api.get("/v1/status").await?;
            let leader = status.monitors.leader.context("the monitors have no leader")?;
            release.pod_at(&release.monitors, &seats, &leader).await.map(drop)
        };
        persist(check).await.map_err(|error| match shoal_admin::status_of(&error) {
            Some(status) if status.is_server_error() => Cause::Unhealthy.because(error.to_string()),
            _ => error,
        })
    }

    async fn await_health(&self, patience: Duration) -> Result<Status> {
        let deadline = Instant::now() + patience;
        loop {
            let status = persist(async || self.api.get("/v1/status").await).await?;
            match require_health(&status) {
                Err(_) if Instant::now() < deadline => sleep(PAUSE).await,
                verdict => return verdict.map(|()| status),
            }
        }
    }

    async fn play(&mut self, stage: &mut Stage<'_, '_>, faults: Vec<Fault>) -> Result<()> {
        let Chaos { experiment, release, duration, .. } = self.chaos;
        let account =
            format!("{experiment} on {release} with seed {}, in the pool {POOL}", self.seed);
        self.timeline.milestone("ChaosStarted", account);
        stage.workload.start().await?;
        let end = Instant::now() + *duration;
        for (fault, lot) in deal(self.seed, faults) {
            stage.inflict(fault, lot).await?;
            self.report.faults.extend(stage.take_record());
            let has_lost = !stage.workload.books().ledger.losses().is_empty();
            if *experiment != Experiment::Random || has_lost || Instant::now() >= end {
                break;
            }
        }
        let checked = stage.workload.finish().await?;
        self.report.objects_checked = Some(checked);
        self.timeline.line("check", format!("{checked} objects read back"));
        stage.compare_replicas(&mut self.report).await
    }
}

//! The cluster, its client and its audience, and the moves that the demo's acts are made of.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use console::style;
use shoal_admin::{Api, Method, audit};
use shoal_client::Pool;
use shoal_map::{OsdId, Version};
use shoal_protocol::api::{Applied, PgQuery, PgSummary};
use shoal_protocol::pg::RecoveryKind;

use super::PG_NUM;
use super::ledger::SharedLedger;
use super::timeline::{Timeline, View};
use super::writer::Writer;
use crate::local::{LocalCluster, POOL};
use crate::output::{say, section};

const RECOVERY_SLEEP_SECONDS: f64 = 1.0;
/// After this, healing runs at full speed, so that a large folder takes no longer than it must.
const SLOW_MOTION: Duration = Duration::from_secs(7);
const READING_TIME: Duration = Duration::from_secs(3);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Stage<'a> {
    pub(super) cluster: &'a mut LocalCluster,
    pub(super) api: Api,
    pub(super) pool: Pool,
    pub(super) timeline: Timeline,
    pub(super) ledger: SharedLedger,
    pub(super) writer: Writer,
    /// For any one step.
    pub(super) patience: Duration,
}

impl<'a> Stage<'a> {
    pub(super) async fn open(cluster: &'a mut LocalCluster, began: Instant) -> Result<Self> {
        cluster.start(PG_NUM).await?;
        cluster.serving().await?;
        let api = cluster.api.clone();
        let pool = crate::objects::connect(&api, POOL).await?;
        let timeline = Timeline::new(api.clone(), began).await?;
        timeline.line("cluster", format!("serving; its monitors are {}", api.monitors().join(",")));
        let ledger = SharedLedger::default();
        let writer = Writer::start(&pool, &ledger);
        Ok(Self {
            cluster,
            api,
            pool,
            timeline,
            ledger,
            writer,
            patience: Duration::from_secs(120),
        })
    }

    /// Someone who is watching gets time to read the story.
    pub(super) async fn begin_act(&mut self, title: &str, story: &str) {
        say(format!("\n{}\n", section(title, story)));
        self.timeline.begin_act();
        if io::stdout().is_terminal() {
            tokio::time::sleep(READING_TIME).await;
        }
    }

    pub(super) async fn kill(&mut self, osd: OsdId, remark: &str) -> Result<()> {
        self.action(format!("kill -9 {osd}{remark}"));
        self.cluster.daemon(&osd.to_string())?.kill().await;
        self.until("the OSD to be marked down", |view| !view.is_up(osd) && view.is_active())
            .await?;
        Ok(())
    }

    pub(super) async fn slow_down(&mut self) -> Result<()> {
        self.action("slow healing down, or it would be over too soon to see");
        self.set("osd_max_backfills", 1.0).await?;
        self.set("osd_recovery_sleep", RECOVERY_SLEEP_SECONDS).await
    }

    pub(super) async fn heal(&mut self) -> Result<()> {
        let slow_until = Instant::now() + SLOW_MOTION;
        let view =
            self.until("healing", |view| view.is_healed() || Instant::now() >= slow_until).await?;
        if !view.is_healed() {
            self.action("let the rest heal at full speed");
            for option in ["osd_max_backfills", "osd_recovery_sleep"] {
                self.api.apply(Method::DELETE, &format!("/v1/config/{option}")).await?;
            }
            self.until("the PGs to be clean", View::is_healed).await?;
        }
        Ok(())
    }

    /// A log that still reached back to the first write could fill a new OSD without backfill.
    pub(super) async fn until_logs_are_trimmed(&mut self) -> Result<()> {
        let deadline = Instant::now() + self.patience;
        for pg in self.api.get::<Vec<PgSummary>>("/v1/pgs").await? {
            loop {
                let query: PgQuery = self.api.get(&format!("/v1/pgs/{}", pg.pgid)).await?;
                if query
                    .copies
                    .first()
                    .is_some_and(|copy| copy.log_tail != Version::ZERO.to_string())
                {
                    break;
                }
                self.pause("the logs to be trimmed", deadline).await?;
            }
        }
        Ok(())
    }

    /// Shows what happens until the cluster is as `wanted`.
    pub(super) async fn until(
        &mut self,
        what: &str,
        wanted: impl Fn(&View) -> bool,
    ) -> Result<View> {
        let deadline = Instant::now() + self.patience;
        loop {
            let view = self.cluster.supervise(self.timeline.look()).await?;
            let is_reached = wanted(&view);
            self.timeline.draw(&view, is_reached);
            if is_reached {
                return Ok(view);
            }
            self.pause(what, deadline).await?;
        }
    }

    async fn pause(&mut self, what: &str, deadline: Instant) -> Result<()> {
        ensure!(Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(LOOK_INTERVAL).await;
        self.writer.check()
    }

    pub(super) async fn set(&mut self, option: &str, value: f64) -> Result<()> {
        let _: Applied = self.api.put(&format!("/v1/config/{option}"), value).await?;
        self.timeline.print_epochs().await
    }

    /// The objects and bytes that running OSDs have received, by their own metrics.
    pub(super) async fn received(
        &self,
        kind: RecoveryKind,
        counts: impl Fn(OsdId) -> bool,
    ) -> Result<(u64, u64)> {
        let (mut objects, mut bytes) = (0, 0);
        for osd in self.api.osdmap(None).await?.osds.iter().filter(|osd| osd.up && counts(osd.id)) {
            let received = audit::received(&self.api.ask(&osd.address, "/metrics").await?, kind)?;
            objects += received.objects;
            bytes += received.bytes;
        }
        Ok((objects, bytes))
    }

    pub(super) fn action(&self, text: impl std::fmt::Display) {
        self.timeline.line("demo", style(text).bold());
    }

    pub(super) fn outcome(&self, text: String) -> String {
        self.timeline.line("healed", style(&text).green());
        text
    }
}

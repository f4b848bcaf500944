//! The demo's script.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use console::style;
use reqwest::Method;
use shoal_client::Pool;
use shoal_map::{OsdId, Version};
use shoal_protocol::api::{Applied, PgQuery, PgSummary, PoolView};
use shoal_protocol::pg::RecoveryKind;

use super::files::Files;
use super::ledger::SharedLedger;
use super::timeline::{Timeline, View};
use super::writer::Writer;
use crate::api::{Api, pg_of};
use crate::local::{LocalCluster, MONITORS, POOL};
use crate::output::{bytes, count, fields, say, section};

const PG_NUM: u32 = 16;
/// Killed in act one. It must survive act two, so that what it recovered is checked.
const RETURNING: OsdId = OsdId(1);
const LOST: OsdId = OsdId(2);
const WRITES_MISSED: u64 = 300;
const SHORT_LOG_ENTRIES: f64 = 10.0;
const OUT_AFTER_SECONDS: f64 = 3.0;
const RECOVERY_SLEEP_SECONDS: f64 = 0.4;
/// After this, healing runs at full speed, so that a large folder takes no longer than it must.
const SLOW_MOTION: Duration = Duration::from_secs(7);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const MAX_DIFFERENCES_SHOWN: usize = 20;

pub(super) struct Stage<'a> {
    cluster: &'a mut LocalCluster,
    api: Api,
    pool: Pool,
    timeline: Timeline,
    ledger: SharedLedger,
    writer: Writer,
    /// For any one step.
    patience: Duration,
}

impl<'a> Stage<'a> {
    pub(super) async fn open(cluster: &'a mut LocalCluster, began: Instant) -> Result<Self> {
        let osds = cluster.osds().len();
        heading(
            "Shoal loses a disk, and heals",
            &format!(
                "{MONITORS} monitors and {osds} OSDs (storage daemons) start as real processes in a temporary folder.\n\
             Each object has 3 copies, and belongs to one of {PG_NUM} placement groups (PGs), drawn as:\n{}",
                Timeline::legend()
            ),
        );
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

    pub(super) async fn play(mut self, files: &Files) -> Result<()> {
        self.patience += Duration::from_secs(files.bytes() >> 20);
        self.cluster.supervise(files.store(&self.pool, &self.ledger)).await?;
        self.timeline.line("client", format!("stored {}", files.describe()));
        self.timeline
            .line("client", "creates, overwrites and deletes other objects from now to the end");
        self.until("the PGs to be clean", View::is_healed).await?;

        let recovered = self.act_one().await?;
        let backfilled = self.act_two().await?;
        let checked = self.check().await?;

        let ledger = self.ledger.lock();
        let writes = format!(
            "{} acknowledged ({} creates, {} overwrites, {} deletes), {} unanswered",
            ledger.acknowledged(),
            ledger.creates,
            ledger.overwrites,
            ledger.deletes,
            ledger.unknown
        );
        let summary = fields([
            ("stored", files.describe()),
            ("writes", writes),
            ("log recovery", recovered),
            ("backfill", backfilled),
            ("checked", checked),
        ]);
        say(format!("\n{}\n", section("Summary", &summary)));
        say(style("Healed: every acknowledged write is on every replica.").green().bold());
        say("Next: `shoal dev` runs a cluster for you to use and to break.");
        Ok(())
    }

    async fn act_one(&mut self) -> Result<String> {
        heading(
            "Act one: an OSD crashes, and comes back",
            "\
            Its PGs go on with two copies. When it returns, their logs say what it missed, and only\n\
            that is sent. A PG must hold a recovery slot on each OSD involved.",
        );
        self.timeline.begin_act();
        self.kill(RETURNING, "").await?;
        let (ledger, before) = (self.ledger.clone(), self.ledger.lock().acknowledged());
        let written = || ledger.lock().acknowledged() - before;
        self.until("writes to go on", |view| view.is_active() && written() >= WRITES_MISSED)
            .await?;
        self.timeline
            .line("client", format!("{} writes acknowledged without {RETURNING}", written()));

        self.slow_down().await?;
        self.action(format!("start {RETURNING} again"));
        self.cluster.daemon(&RETURNING.to_string())?.start()?;
        self.until("the OSD to boot", |view| view.is_up(RETURNING)).await?;
        self.heal().await?;

        let (objects, size) = self.received(RecoveryKind::Recovery, |osd| osd == RETURNING).await?;
        let (backfilled, _) = self.received(RecoveryKind::Backfill, |_| true).await?;
        ensure!(objects > 0, "{RETURNING} reports no object received by log recovery");
        ensure!(
            backfilled == 0,
            "{backfilled} objects were backfilled, though the logs were whole"
        );
        Ok(self.outcome(format!(
            "{RETURNING} received only what it had missed: {}, {}",
            count(objects, "object"),
            bytes(size)
        )))
    }

    async fn act_two(&mut self) -> Result<String> {
        heading(
            "Act two: an OSD dies for good",
            "\
            The monitors mark it down, and later out, which gives its PGs to other OSDs. The logs are\n\
            too short to fill those, so they are backfilled while pg_temp keeps the old copies serving.",
        );
        self.timeline.begin_act();
        self.action(
            "shorten the logs and the wait, as if the cluster were old and ten minutes passed",
        );
        self.set("osd_min_pg_log_entries", SHORT_LOG_ENTRIES).await?;
        self.set("osd_max_pg_log_entries", SHORT_LOG_ENTRIES).await?;
        self.set("mon_osd_down_out_interval", OUT_AFTER_SECONDS).await?;
        self.until_logs_are_trimmed().await?;
        self.slow_down().await?;

        self.kill(LOST, ", never to return").await?;
        self.until("the OSD to be marked out", |view| !view.is_in(LOST)).await?;
        self.heal().await?;

        let (objects, size) = self.received(RecoveryKind::Backfill, |_| true).await?;
        let remapped = self.timeline.remapped.len();
        ensure!(objects > 0, "no OSD reports an object received by backfill");
        ensure!(remapped > 0, "no epoch had a pg_temp");
        Ok(self.outcome(format!(
            "{} ({}) copied anew, in {} under pg_temp",
            count(objects, "object"),
            bytes(size),
            count(remapped, "PG")
        )))
    }

    async fn check(&mut self) -> Result<String> {
        heading(
            "The check",
            "\
            The client stops. Each OSD reads all that its disk holds, and every copy is compared with\n\
            the SHA-256 of the last acknowledged write. Nothing deleted or unknown may be there.",
        );
        self.cluster.supervise(self.writer.finish()).await?;
        let View { map, pgs, .. } = self.until("the PGs to be clean", View::is_healed).await?;
        let mut copies = Vec::new();
        for osd in map.osds.iter().filter(|osd| osd.id != LOST) {
            let first = copies.len();
            self.api
                .inventory(&osd.address, |line| {
                    copies.push((osd.id, line));
                    Ok(())
                })
                .await?;
            let size = bytes(copies[first..].iter().map(|(_, copy)| copy.size).sum());
            self.timeline.line(
                &osd.id.to_string(),
                format!("read {}, {size}", count(copies.len() - first, "object")),
            );
        }

        let pool: PoolView = self.api.get(&format!("/v1/pools/{POOL}")).await?;
        let acting = |name: &str| {
            let pgid = pg_of(&pool, name).to_string();
            pgs.iter().find(|pg| pg.pgid == pgid).map(|pg| pg.acting.clone()).unwrap_or_default()
        };
        let differences = self.ledger.lock().differences(&copies, pool.size.into(), acting);
        if !differences.is_empty() {
            let shown = differences[..differences.len().min(MAX_DIFFERENCES_SHOWN)].join("\n    ");
            bail!(
                "the disks differ from what was acknowledged, in {}:\n    {shown}",
                count(differences.len(), "object")
            );
        }
        let objects = copies.iter().map(|(_, copy)| &copy.name).collect::<BTreeSet<_>>().len();
        Ok(format!(
            "{} copies of {} by SHA-256, with no difference",
            copies.len(),
            count(objects, "object")
        ))
    }

    async fn kill(&mut self, osd: OsdId, remark: &str) -> Result<()> {
        self.action(format!("kill -9 {osd}{remark}"));
        self.cluster.daemon(&osd.to_string())?.kill().await;
        self.until("the OSD to be marked down", |view| !view.is_up(osd) && view.is_active())
            .await?;
        Ok(())
    }

    async fn slow_down(&mut self) -> Result<()> {
        self.action("slow healing down, or it would be over too soon to see");
        self.set("osd_max_backfills", 1.0).await?;
        self.set("osd_recovery_sleep", RECOVERY_SLEEP_SECONDS).await
    }

    async fn heal(&mut self) -> Result<()> {
        let slow_until = Instant::now() + SLOW_MOTION;
        let view =
            self.until("healing", |view| view.is_healed() || Instant::now() >= slow_until).await?;
        if !view.is_healed() {
            self.action("let the rest heal at full speed");
            for option in ["osd_max_backfills", "osd_recovery_sleep"] {
                let applied =
                    self.api.apply(Method::DELETE, &format!("/v1/config/{option}")).await?;
                self.timeline.note(applied.epoch, format!("{option} is back at its default"));
            }
            self.until("the PGs to be clean", View::is_healed).await?;
        }
        Ok(())
    }

    /// A log that still reached back to the first write could fill a new OSD without backfill.
    async fn until_logs_are_trimmed(&mut self) -> Result<()> {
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
    async fn until(&mut self, what: &str, wanted: impl Fn(&View) -> bool) -> Result<View> {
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

    async fn set(&mut self, option: &str, value: f64) -> Result<()> {
        let before = self.api.osdmap(None).await?.epoch;
        let applied: Applied = self.api.put(&format!("/v1/config/{option}"), value).await?;
        if applied.epoch > before {
            self.timeline.note(applied.epoch, format!("{option} = {value}"));
        }
        self.timeline.look().await.map(drop)
    }

    /// The objects and bytes that running OSDs have received, by their own metrics.
    async fn received(
        &self,
        kind: RecoveryKind,
        counts: impl Fn(OsdId) -> bool,
    ) -> Result<(u64, u64)> {
        let mut totals = [0, 0];
        for osd in self.api.osdmap(None).await?.osds.iter().filter(|osd| osd.up && counts(osd.id)) {
            let metrics = self.api.ask(&osd.address, "/metrics").await?.text().await?;
            for (total, unit) in totals.iter_mut().zip(["objects", "bytes"]) {
                let series = format!("shoal_recovered_{unit}_total{{kind=\"{}\"}} ", kind.name());
                let value = metrics
                    .lines()
                    .find_map(|line| line.strip_prefix(&series)?.parse::<f64>().ok());
                *total +=
                    value.with_context(|| format!("{} has no metric {series}", osd.id))? as u64;
            }
        }
        Ok(totals.into())
    }

    fn action(&self, text: impl std::fmt::Display) {
        self.timeline.line("demo", style(text).bold());
    }

    fn outcome(&self, text: String) -> String {
        self.timeline.line("healed", style(&text).green());
        text
    }
}

fn heading(title: &str, story: &str) {
    say(format!("\n{}\n", section(title, story)));
}

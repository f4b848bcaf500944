//! The demo's script.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use console::style;
use shoal_map::OsdId;
use shoal_protocol::api::PoolView;
use shoal_protocol::pg::RecoveryKind;

use super::files::Files;
use super::stage::Stage;
use super::timeline::{Timeline, View};
use super::{OSDS, PG_NUM};
use crate::local::{MONITORS, POOL};
use crate::output::{bytes, count, fields, say, section};
use shoal_admin::pg_of;

const ACT_ONE: &str = "\
Its PGs go on with two copies. When it returns, their logs say what it missed, and only that
is sent. To heal, a PG first reserves a slot on each OSD involved, shown as primary → others.";
const ACT_TWO: &str = "\
The monitors mark it down, and later out, which gives its PGs to other OSDs. The logs are
too short to fill those, so they are backfilled while pg_temp keeps the old copies serving.";
const CHECK: &str = "\
The client stops. Each OSD reads all that its disk holds, and every copy is compared with
the SHA-256 of the last acknowledged write. Nothing deleted or unknown may be there.";

/// Killed in act one. It must survive act two, so that what it recovered is checked.
const RETURNING: OsdId = OsdId(1);
const LOST: OsdId = OsdId(2);
const WRITES_MISSED: u64 = 400;
const SHORT_LOG_ENTRIES: f64 = 10.0;
const OUT_AFTER_SECONDS: f64 = 3.0;
const MAX_DIFFERENCES_SHOWN: usize = 20;

pub(super) fn introduce() {
    let story = [
        format!(
            "{MONITORS} monitors and {OSDS} storage daemons (OSDs) start as real processes in a \
             temporary folder."
        ),
        "The monitors keep the cluster's map, and each change to it is a new epoch.".to_owned(),
        format!(
            "Each object has 3 copies and belongs to one of {PG_NUM} placement groups (PGs), \
             drawn as"
        ),
        Timeline::legend(),
    ];
    say(format!("{}\n", section("Shoal loses a disk, and heals", &story.join("\n"))));
}

impl Stage<'_> {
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
        self.begin_act("Act one: an OSD crashes, and comes back", ACT_ONE).await;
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
        self.begin_act("Act two: an OSD dies for good", ACT_TWO).await;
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
        self.begin_act("The check", CHECK).await;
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
            pgs.iter().find(|pg| pg.pgid == pgid).map(|pg| pg.acting.to_vec()).unwrap_or_default()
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
}

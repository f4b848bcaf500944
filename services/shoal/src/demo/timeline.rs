//! Watches the cluster through its API, and prints what changes.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::time::{Duration, Instant};

use anyhow::Result;
use console::{Style, style};
use futures_util::future::join_all;
use shoal_map::{Epoch, OsdId};
use shoal_protocol::api::{EpochEvent, OsdMapView, PgSummary, Reservations, ReserverDump};

use crate::operator::causes_of_epoch;
use crate::output::{list, say};
use shoal_admin::Api;

/// PG states and slots change faster than anyone reads.
const PICTURE_INTERVAL: Duration = Duration::from_millis(900);
const EPOCHS_AT_ONCE: u16 = 100;

/// A PG is drawn as the first of these states that it is in.
const LOOKS: [(&str, char, Style); 7] = [
    ("clean", '●', Style::new().green()),
    ("recovering", '▲', Style::new().cyan()),
    ("backfilling", '▲', Style::new().cyan()),
    ("recovery_wait", '○', Style::new().yellow()),
    ("backfill_wait", '○', Style::new().yellow()),
    ("undersized", '◐', Style::new().red()),
    ("degraded", '◐', Style::new().red()),
];
/// With no more than one OSD lost, a PG in any other state is on its way to becoming active.
const OTHER_LOOK: (&str, char, Style) = ("peering", '·', Style::new().dim());

pub(super) struct Timeline {
    api: Api,
    began: Instant,
    printed: Epoch,
    states_shown: BTreeSet<String>,
    picture: [String; 2],
    next_picture: Instant,
    /// The PGs that some epoch has given a `pg_temp` since the last [`Self::begin_act`].
    pub(super) remapped: BTreeSet<String>,
}

/// The cluster at one moment.
pub(super) struct View {
    pub(super) map: OsdMapView,
    pub(super) pgs: Vec<PgSummary>,
    reservations: Vec<(OsdId, Reservations)>,
}

impl Timeline {
    pub(super) async fn new(api: Api, began: Instant) -> Result<Self> {
        Ok(Self {
            printed: api.osdmap(None).await?.epoch,
            api,
            began,
            states_shown: BTreeSet::new(),
            picture: Default::default(),
            next_picture: began,
            remapped: BTreeSet::new(),
        })
    }

    pub(super) fn legend() -> String {
        let entries =
            [(0, "clean"), (5, "short of a copy"), (3, "waiting for a slot"), (1, "healing")];
        let entry = |(index, meaning): (usize, &str)| {
            format!("{} {meaning}", LOOKS[index].2.apply_to(LOOKS[index].1))
        };
        entries.map(entry).join("   ")
    }

    pub(super) fn begin_act(&mut self) {
        self.remapped.clear();
        self.states_shown.clear();
    }

    pub(super) fn line(&self, topic: &str, text: impl Display) {
        let time = format!("{:>6.1}s", self.began.elapsed().as_secs_f64());
        say(format!("{}  {}  {text}", style(time).dim(), style(format!("{topic:<11}")).dim()));
    }

    /// Prints every epoch since the last look.
    pub(super) async fn look(&mut self) -> Result<View> {
        let latest = self.api.osdmap(None).await?;
        let pgs = self.api.get("/v1/pgs").await?;
        // An OSD that has just been killed is still up in the map.
        let dumps = latest
            .osds
            .iter()
            .filter(|osd| osd.up)
            .map(async |osd| Some((osd.id, self.api.reservations(&osd.address).await.ok()?)));
        let reservations = join_all(dumps).await.into_iter().flatten().collect();
        // Last, so that no PG's state is drawn before the epoch that caused it.
        self.print_epochs().await?;
        Ok(View { map: latest, pgs, reservations })
    }

    pub(super) async fn print_epochs(&mut self) -> Result<()> {
        loop {
            let events = self.api.events(Some(self.printed), EPOCHS_AT_ONCE).await?.events;
            if events.is_empty() {
                return Ok(());
            }
            // Every peering ends with a few epochs that only raise an up_thru. They share a line.
            for run in events.chunk_by(|one, next| is_routine(one) && is_routine(next)) {
                self.print_run(run).await?;
            }
        }
    }

    async fn print_run(&mut self, run: &[EpochEvent]) -> Result<()> {
        let (first, last) = (&run[0], &run[run.len() - 1]);
        if run.len() == 1 {
            self.line(&format!("epoch {}", first.epoch), causes_of_epoch(first).join("; "));
        } else {
            let causes = run.iter().flat_map(|event| &event.causes);
            let osds: BTreeSet<OsdId> = causes.flat_map(|cause| cause.osds.clone()).collect();
            let text = style(format!("up_thru recorded for {}", list(osds))).dim();
            self.line(&format!("epoch {}-{}", first.epoch, last.epoch), text);
        }
        if last.causes.iter().any(|cause| cause.kind == "pg_temp") {
            let map = self.api.osdmap(Some(last.epoch)).await?;
            self.remapped.extend(map.pg_temp.into_iter().map(|temp| temp.pgid));
        }
        self.printed = last.epoch;
        Ok(())
    }

    /// Prints the PGs and slots if they have changed: at once at a `milestone`, else not too often.
    pub(super) fn draw(&mut self, view: &View, milestone: bool) {
        for pg in view.pgs.iter().filter(|pg| pg.state.contains("degraded")) {
            if self.states_shown.insert(pg.state.clone()) {
                self.line(&format!("PG {}", pg.pgid), &pg.state);
            }
        }
        let picture = [view.states(), view.slots()];
        if picture == self.picture || !(milestone || Instant::now() >= self.next_picture) {
            return;
        }
        for (index, topic) in ["PGs", "slots"].into_iter().enumerate() {
            let is_first_idle = index == 1 && self.picture[1].is_empty() && view.is_idle();
            if picture[index] != self.picture[index] && !is_first_idle {
                self.line(topic, &picture[index]);
            }
        }
        self.picture = picture;
        self.next_picture = Instant::now() + PICTURE_INTERVAL;
    }
}

impl View {
    pub(super) fn is_up(&self, id: OsdId) -> bool {
        self.map.osds.iter().any(|osd| osd.id == id && osd.up)
    }

    pub(super) fn is_in(&self, id: OsdId) -> bool {
        self.map.osds.iter().any(|osd| osd.id == id && osd.r#in)
    }

    pub(super) fn is_active(&self) -> bool {
        self.pgs.iter().all(|pg| pg.state.starts_with("active"))
    }

    /// Every PG is clean, and nothing of the healing is left.
    pub(super) fn is_healed(&self) -> bool {
        self.pgs.iter().all(|pg| pg.state == "active+clean")
            && self.map.pg_temp.is_empty()
            && self.is_idle()
    }

    fn is_idle(&self) -> bool {
        self.reservations.iter().flat_map(|(_, dump)| reservers(dump)).all(|reserver| {
            reserver.in_progress.is_empty()
                && reserver.queues.iter().all(|queue| queue.items.is_empty())
        })
    }

    fn states(&self) -> String {
        let (mut strip, mut counts) = (String::new(), [0; LOOKS.len() + 1]);
        let looks: Vec<_> = LOOKS.into_iter().chain([OTHER_LOOK]).collect();
        for pg in &self.pgs {
            let is_in = |look: &(&str, _, _)| pg.state.split('+').any(|state| state == look.0);
            let index = LOOKS.iter().position(is_in).unwrap_or(LOOKS.len());
            strip += &looks[index].2.apply_to(looks[index].1).to_string();
            counts[index] += 1;
        }
        let present = counts.iter().zip(&looks).filter(|(pgs, _)| **pgs > 0);
        format!("{strip}  {}", list(present.map(|(pgs, look)| format!("{pgs} {}", look.0))))
    }

    fn slots(&self) -> String {
        // For each PG, the OSDs at which it holds a local slot and a remote one.
        let mut holders = BTreeMap::<&str, [Vec<OsdId>; 2]>::new();
        let mut waiting = BTreeSet::<&str>::new();
        for (osd, dump) in &self.reservations {
            for (side, reserver) in reservers(dump).into_iter().enumerate() {
                for slot in &reserver.in_progress {
                    holders.entry(&slot.item).or_default()[side].push(*osd);
                }
                let queued = reserver.queues.iter().flat_map(|queue| &queue.items);
                waiting.extend(queued.map(|slot| slot.item.as_str()));
            }
        }
        let working =
            holders.iter().filter(|(pg, [local, _])| !local.is_empty() && !waiting.contains(*pg));
        let describe = |(pg, [local, remote]): (_, &[Vec<OsdId>; 2])| match remote.is_empty() {
            true => format!("{pg} holds {}", list(local)),
            false => format!("{pg} holds {} → {}", list(local), list(remote)),
        };
        let mut parts: Vec<String> = working.map(describe).collect();
        if !waiting.is_empty() {
            parts.push(format!("{} queued", waiting.len()));
        }
        if parts.is_empty() { "all free".to_owned() } else { parts.join("; ") }
    }
}

fn is_routine(event: &EpochEvent) -> bool {
    event.causes.iter().all(|cause| cause.kind == "up_thru")
}

fn reservers(dump: &Reservations) -> [&ReserverDump; 2] {
    [&dump.local_reservations, &dump.remote_reservations]
}

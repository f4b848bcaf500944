//! A PG that has data to move.

use shoal_map::{Flag, OsdId};
use shoal_protocol::api::{Cause, SlotWait};
use shoal_protocol::pg::{RecoveryKind, ReserverKind, Usage};
use shoal_protocol::report::{Claim, PgReport, Wait};

use super::Finding;
use crate::insight::Insight;
use crate::statistics::PgStatus;
use crate::words::{agreeing, amount, listed, percent, size, span};

const MAX_DESCRIBED_HOLDERS: usize = 8;

impl Insight<'_> {
    pub(super) fn awaiting_slot(
        &self,
        pg: &PgStatus<'_>,
        kind: RecoveryKind,
        priority: u8,
        (osd, reserver): (OsdId, ReserverKind),
    ) -> Finding {
        let (options, work) = (self.map.options(), kind.name());
        if options.osd_max_backfills == 0 {
            return Finding::new(Cause::NoSlots, "osd_max_backfills is 0, so no PG gets a slot")
                .advise("run `shoal config reset osd_max_backfills`".to_owned());
        }
        let force = format!("`shoal pg force-{work} {}`", pg.id);
        let least = options.osd_min_recovery_priority;
        if usize::from(priority) < least {
            let summary = format!(
                "its {work} has priority {priority}, and osd_min_recovery_priority is {least}"
            );
            return Finding::new(Cause::PriorityTooLow, summary)
                .advise(format!("run `shoal config reset osd_min_recovery_priority`, or {force}"));
        }
        let slots = self.statistics.osd(osd).and_then(|record| record.slots.as_ref());
        let others = slots.map_or(&[][..], |slots| slots.of(reserver)).iter();
        let (holders, queue): (Vec<&Claim>, Vec<&Claim>) =
            others.filter(|it| !(it.is_granted && it.pg == pg.id)).partition(|it| it.is_granted);
        let place = queue.iter().position(|claim| claim.pg == pg.id).map(|index| index + 1);
        let names: Vec<_> = holders.iter().map(|claim| claim.pg.to_string()).collect();

        let mut summary = format!("its {work} is waiting for a {} slot on {osd}", reserver.name());
        if !names.is_empty() {
            let (noun, verb) = (agreeing(&names, "PG", "PGs"), agreeing(&names, "holds", "hold"));
            summary += &format!(", which {noun} {} {verb}", listed(&names));
        }
        if let Some(place) = place {
            summary += &format!("; it is number {place} of {} in the queue", queue.len());
        }
        let cause = match reserver {
            ReserverKind::Local => Cause::LocalSlot,
            ReserverKind::Remote => Cause::RemoteSlot,
        };
        let mut finding = Finding::new(cause, summary)
            .about(&[osd])
            .detail(format!(
                "its priority is {priority}, and it has {} to move",
                amount(pg.remaining)
            ))
            .advise(format!("it will get its turn; to put it first, run {force}"));
        finding
            .details
            .extend(holders.iter().take(MAX_DESCRIBED_HOLDERS).map(|it| self.holder(it)));
        finding.slot = Some(SlotWait { osd, reserver, holders: names, place, queued: queue.len() });
        finding
    }

    pub(super) fn moving(&self, report: &PgReport, kind: RecoveryKind, primary: OsdId) -> Finding {
        let mut osds: Vec<_> = report.lacking.iter().map(|(holder, _)| holder.osd).collect();
        osds.dedup();
        let (cause, doing) = match kind {
            RecoveryKind::Recovery => (Cause::Recovering, "recovering from its log"),
            RecoveryKind::Backfill => (Cause::Backfilling, "backfilling"),
        };
        let left = match osds.is_empty() {
            true => "is nearly done".to_owned(),
            false => {
                format!("has {} left to bring to {}", amount(report.remaining()), listed(&osds))
            }
        };
        let sleep = Some(self.map.options().osd_recovery_sleep).filter(|sleep| !sleep.is_zero());
        Finding::new(cause, format!("it is {doing}, and {left}"))
            .about(&osds)
            .detail(sleep.map(|it| format!("{primary} sleeps for {} between turns", span(it))))
            .advise(
                sleep.map(|_| "to go faster, run `shoal config reset osd_recovery_sleep`".into()),
            )
    }

    pub(super) fn paused(&self, pg: &PgStatus<'_>, kind: RecoveryKind) -> Finding {
        let has_all_copies = pg.sets.acting.count_osds() >= self.sizes(pg.id).0;
        let flags = match kind {
            RecoveryKind::Recovery => &[Flag::NoRecover][..],
            RecoveryKind::Backfill if has_all_copies => &[Flag::NoBackfill, Flag::NoRebalance],
            RecoveryKind::Backfill => &[Flag::NoBackfill],
        };
        let set: Vec<_> = flags.iter().filter(|flag| self.map.has_flag(**flag)).collect();
        let (work, noun) = (kind.name(), agreeing(&set, "flag", "flags"));
        if set.is_empty() {
            return Finding::new(
                Cause::PausedByFlag,
                format!("its {work} was paused, and is about to go on"),
            );
        }
        let commands: Vec<_> = set.iter().map(|flag| format!("`shoal osd unset {flag}`")).collect();
        Finding::new(
            Cause::PausedByFlag,
            format!("its {work} is paused by the {noun} {}", listed(&set)),
        )
        .detail(format!("it has {} to move", amount(pg.remaining)))
        .advise(format!("run {}", commands.join(" and ")))
    }

    pub(super) fn too_full(&self, report: &PgReport, kind: RecoveryKind, osd: OsdId) -> Finding {
        let options = self.map.options();
        let (cause, option, limit) = match kind {
            RecoveryKind::Backfill if options.backfillfull_ratio <= options.full_ratio => {
                (Cause::BackfillTooFull, "backfillfull_ratio", options.backfillfull_ratio)
            }
            RecoveryKind::Backfill => (Cause::BackfillTooFull, "full_ratio", options.full_ratio),
            RecoveryKind::Recovery => (Cause::RecoveryTooFull, "full_ratio", options.full_ratio),
        };
        let lighter = self.map.osd(osd).map_or(1.0, |it| crate::views::osd(it).reweight) * 0.8;
        let needs =
            report.lacking.iter().filter(|it| it.0.osd == osd).map(|it| it.1).sum::<Usage>().bytes;
        let use_of = self.statistics.osd(osd).map(|disk| {
            let (used, capacity) = (percent(disk.used_ratio()), size(disk.capacity_bytes));
            format!("{osd} uses {used} of {capacity}, and this PG needs {} more there", size(needs))
        });
        let summary = format!(
            "its {} would take {osd} past {option}, which is {}",
            kind.name(),
            percent(limit)
        );
        Finding::new(cause, summary)
            .about(&[osd])
            .detail(use_of)
            .detail(format!("it tries again every {}", span(options.osd_backfill_retry_interval)))
            .advise(format!(
                "add OSDs, delete objects, or move data off {osd} with `shoal osd reweight {} {lighter:.2}`",
                osd.0
            ))
    }

    /// Follows the chain of waiting one step further.
    fn holder(&self, claim: &Claim) -> String {
        let pg = self.statistics.pg(self.cluster, claim.pg);
        let doing = match pg.current().map(|report| &report.wait) {
            _ if claim.is_preempted => "has been told to give it up".to_owned(),
            Some(Wait::Healing { slot: Some((osd, reserver)), .. }) => {
                format!("is itself waiting for a {} slot on {osd}", reserver.name())
            }
            _ if pg.remaining.bytes == 0 => "is nearly done".to_owned(),
            _ => format!("has {} left", size(pg.remaining.bytes)),
        };
        let (work, priority, age) = (claim.kind.name(), claim.priority, span(claim.age));
        format!(
            "PG {} has held a slot for {age}, for {work} at priority {priority}, and {doing}",
            pg.id
        )
    }
}

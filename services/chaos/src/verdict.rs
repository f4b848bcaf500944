//! Whether the osdmap's history and the OSDs' counters show what a fault must bring about.

use anyhow::Result;
use shoal_map::{Epoch, OsdId, PgId, PoolId};

use crate::failure::Cause;
use crate::history::{Change, Transition};
use crate::report::Received;

pub(crate) struct Evidence<'a> {
    pub(crate) transitions: &'a [Transition],
    /// The run's own. What happens to other pools depends on their load.
    pub(crate) pool: PoolId,
    pub(crate) received: Received,
}

impl Evidence<'_> {
    /// `received` is what the victim alone has received.
    pub(crate) fn of_restart(&self, osd: OsdId) -> Result<()> {
        let down = self.find(Change::Down(osd), Epoch::ZERO)?;
        self.find(Change::Up(osd), down)?;
        self.forbid(Change::Out(osd))?;
        let is_any_remapped = self.remaps().next().is_some();
        let is_backfilled = self.remaps().any(|(_, pg)| pg.pool == self.pool)
            || self.received.backfill_objects > 0 && !is_any_remapped;
        let message =
            format!("{osd} was backfilled, though the logs reached back to its last write");
        Cause::WrongTransition.unless(!is_backfilled, message)?;
        let message = format!("{osd} received nothing by log recovery");
        Cause::FaultMissed.unless(self.received.recovery_objects > 0, message)
    }

    /// The cluster was seen clean without the OSD at `healed`.
    pub(crate) fn of_loss(&self, osd: OsdId, healed: Epoch) -> Result<()> {
        let down = self.find(Change::Down(osd), Epoch::ZERO)?;
        let out = self.find(Change::Out(osd), down)?;
        let up = self.find(Change::Up(osd), down)?;
        let message = format!("{osd} came back at epoch {up}, before the cluster had healed");
        Cause::FaultMissed.unless(up > healed, message)?;
        self.find_backfill(out, healed)?;
        // Only an automatic out is undone by the boot itself.
        let back_in = self.find(Change::In(osd), up)?;
        let message = format!("{osd} booted at epoch {up}, but was not in before {back_in}");
        Cause::WrongTransition.unless(back_in == up, message)?;
        self.find_backfill(back_in, Epoch(u64::MAX))?;
        self.require_backfilled_objects()
    }

    /// Gives the OSD that took the seat.
    pub(crate) fn of_wipe(&self, old: OsdId, seat: &str) -> Result<OsdId> {
        let down = self.find(Change::Down(old), Epoch::ZERO)?;
        let successor = self.transitions.iter().find_map(|transition| match &transition.change {
            Change::Joined { osd, seat: taken } if taken == seat => Some((*osd, transition.epoch)),
            _ => None,
        });
        let missed = || Cause::FaultMissed.because(format!("no new OSD took the seat {seat}"));
        let (new, joined) = successor.ok_or_else(missed)?;
        let out = self.find(Change::Out(old), down.max(joined))?;
        self.find(Change::Purged(old), out)?;
        self.forbid(Change::Lost(old))?;
        let objects = self.received.recovery_objects + self.received.backfill_objects;
        Cause::FaultMissed.unless(objects > 0, "no OSD received an object")?;
        Ok(new)
    }

    /// The leader was deleted after `killed`, and another led at `elected`.
    pub(crate) fn of_election(&self, pg: PgId, killed: Epoch, elected: Epoch) -> Result<()> {
        let set = self.find(Change::TempSet(pg), Epoch::ZERO)?;
        let dropped = self.find(Change::TempDropped(pg), set)?;
        let message = format!(
            "the backfill of {pg}, in epochs {set} to {dropped}, did not span the election, in \
             epochs {killed} to {elected}"
        );
        Cause::FaultMissed.unless(set <= killed && elected < dropped, message)?;
        self.require_backfilled_objects()
    }

    fn find(&self, change: Change, from: Epoch) -> Result<Epoch> {
        let found = self.transitions.iter().find(|it| it.change == change && it.epoch >= from);
        let missed = || Cause::FaultMissed.because(format!("no epoch in its turn has `{change}`"));
        found.map(|transition| transition.epoch).ok_or_else(missed)
    }

    fn forbid(&self, change: Change) -> Result<()> {
        match self.find(change.clone(), Epoch::ZERO) {
            Ok(epoch) => {
                Err(Cause::WrongTransition.because(format!("epoch {epoch} has `{change}`")))
            }
            Err(_) => Ok(()),
        }
    }

    fn remaps(&self) -> impl Iterator<Item = (Epoch, PgId)> {
        self.transitions.iter().filter_map(|transition| match transition.change {
            Change::TempSet(pg) => Some((transition.epoch, pg)),
            _ => None,
        })
    }

    /// A `pg_temp` in the run's pool that both came and went within these epochs.
    fn find_backfill(&self, from: Epoch, to: Epoch) -> Result<()> {
        let is_found = self.remaps().any(|(set, pg)| {
            let dropped = self.find(Change::TempDropped(pg), set);
            pg.pool == self.pool && set >= from && dropped.is_ok_and(|dropped| dropped <= to)
        });
        Cause::FaultMissed.unless(is_found, format!("no pg_temp came and went after epoch {from}"))
    }

    fn require_backfilled_objects(&self) -> Result<()> {
        let objects = self.received.backfill_objects;
        Cause::FaultMissed.unless(objects > 0, "no OSD received an object by backfill")
    }
}

#[cfg(test)]
mod tests {
    use super::Change::*;
    use super::*;

    const OSD: OsdId = OsdId(1);
    const OURS: PgId = PgId { pool: PoolId(2), seed: 0 };
    const THEIRS: PgId = PgId { pool: PoolId(1), seed: 0 };

    type Story = Vec<(u64, Change)>;

    fn judge(
        story: &Story,
        (recovery_objects, backfill_objects): (u64, u64),
        verdict: impl Fn(&Evidence) -> Result<()>,
    ) -> Option<Cause> {
        let transition =
            |(epoch, change)| Transition { epoch: Epoch(epoch), seen: Default::default(), change };
        let transitions: Vec<_> = story.iter().cloned().map(transition).collect();
        let received = Received { recovery_objects, backfill_objects, ..Received::default() };
        let evidence = Evidence { transitions: &transitions, pool: OURS.pool, received };
        verdict(&evidence).err().as_ref().map(Cause::of)
    }

    /// The story passes, but not with any one transition left out, nor with nothing received.
    #[track_caller]
    fn assert_all_needed(
        story: &Story,
        received: (u64, u64),
        verdict: impl Fn(&Evidence) -> Result<()>,
    ) {
        assert_eq!(judge(story, received, &verdict), None);
        assert_eq!(judge(story, (0, 0), &verdict), Some(Cause::FaultMissed));
        for index in 0..story.len() {
            let mut story = story.clone();
            let left_out = story.remove(index);
            assert_eq!(judge(&story, received, &verdict), Some(Cause::FaultMissed), "{left_out:?}");
        }
    }

    fn with(story: &Story, epoch: u64, change: Change) -> Story {
        [story.clone(), vec![(epoch, change)]].concat()
    }

    #[test]
    fn a_restart_is_healed_by_the_log_alone() {
        let story = vec![(1, Down(OSD)), (3, Up(OSD))];
        let verdict = |evidence: &Evidence| evidence.of_restart(OSD);
        assert_all_needed(&story, (5, 0), verdict);
        let wrong = Some(Cause::WrongTransition);
        assert_eq!(judge(&story, (5, 1), verdict), wrong);
        assert_eq!(judge(&with(&story, 4, TempSet(OURS)), (5, 0), verdict), wrong);
        assert_eq!(judge(&with(&story, 2, Out(OSD)), (5, 0), verdict), wrong);
        assert_eq!(judge(&with(&story, 4, TempSet(THEIRS)), (5, 1), verdict), None);
        assert_eq!(judge(&story, (5, 0), |it| it.of_restart(OsdId(2))), Some(Cause::FaultMissed));
    }

    #[test]
    fn a_loss_is_backfilled_away_and_back() {
        let story = |pg, back_in| {
            let away = [(1, Down(OSD)), (2, Out(OSD)), (3, TempSet(pg)), (4, TempDropped(pg))];
            let back = [(6, Up(OSD)), (back_in, In(OSD)), (8, TempSet(pg)), (9, TempDropped(pg))];
            [away, back].concat()
        };
        let verdict = |evidence: &Evidence| evidence.of_loss(OSD, Epoch(5));
        assert_all_needed(&story(OURS, 6), (0, 5), verdict);
        assert_eq!(judge(&story(THEIRS, 6), (0, 5), verdict), Some(Cause::FaultMissed));
        assert_eq!(judge(&story(OURS, 7), (0, 5), verdict), Some(Cause::WrongTransition));
        let too_soon = |evidence: &Evidence| evidence.of_loss(OSD, Epoch(9));
        assert_eq!(judge(&story(OURS, 6), (0, 5), too_soon), Some(Cause::FaultMissed));
    }

    #[test]
    fn a_wiped_osd_is_replaced_and_never_lost() {
        let joined = Joined { osd: OsdId(4), seat: "a".into() };
        let story = vec![(1, Down(OSD)), (2, joined), (3, Out(OSD)), (9, Purged(OSD))];
        let verdict = |it: &Evidence| it.of_wipe(OSD, "a").map(|new| assert_eq!(new, OsdId(4)));
        assert_all_needed(&story, (0, 5), verdict);
        let lost = with(&story, 4, Lost(OSD));
        assert_eq!(judge(&lost, (0, 5), verdict), Some(Cause::WrongTransition));
        let elsewhere = |evidence: &Evidence| evidence.of_wipe(OSD, "b").map(drop);
        assert_eq!(judge(&story, (0, 5), elsewhere), Some(Cause::FaultMissed));
    }

    #[test]
    fn the_backfill_must_span_the_election() {
        let story = vec![(2, TempSet(OURS)), (5, TempDropped(OURS))];
        let during = |killed, elected| {
            move |evidence: &Evidence| evidence.of_election(OURS, Epoch(killed), Epoch(elected))
        };
        assert_all_needed(&story, (0, 1), during(2, 4));
        assert_eq!(judge(&story, (0, 1), during(1, 4)), Some(Cause::FaultMissed));
        assert_eq!(judge(&story, (0, 1), during(2, 5)), Some(Cause::FaultMissed));
    }
}

//! How long healing will take.
//!
//! Bytes over the present rate would be too hopeful: primaries get unequal shares, and the rate
//! falls as all but the busiest finish. So this plays the reservations forward, with each primary
//! at the pace that it has measured.

use std::collections::BTreeMap;
use std::time::Duration;

use shoal_map::OsdId;
use shoal_protocol::pg::{ReserverKind, Usage};
use shoal_protocol::report::Pace;

use super::Insight;

/// Playing takes time in the square of the PGs. With more, the busiest OSD's total is a good guide.
const MAX_PLAYED_JOBS: usize = 384;
/// A primary's own pace counts once it rests on this much time.
const TRUSTED_AFTER: Duration = Duration::from_secs(3);

/// One PG's healing.
pub(super) struct Job {
    pub(super) primary: OsdId,
    /// In order of id, as their slots are taken.
    pub(super) remotes: Vec<OsdId>,
    pub(super) amount: Usage,
}

struct Playing {
    primary: OsdId,
    slots: Vec<(OsdId, ReserverKind)>,
    held: usize,
    /// At its primary's whole pace.
    seconds_left: f64,
}

impl Insight<'_> {
    /// `jobs` are in the order in which they get slots. `None` if nothing can be said.
    pub(super) fn seconds_for(&self, jobs: &[Job]) -> Option<f64> {
        let options = self.map.options();
        let (work, busy) = self.running().fold((0.0, 0.0), |(work, busy), (_, osd)| {
            (work + osd.pace.work as f64, busy + osd.pace.busy.as_secs_f64())
        });
        if jobs.is_empty() || work == 0.0 || busy == 0.0 || options.osd_max_backfills == 0 {
            return None;
        }
        let pace_of = |osd| match self.statistics.osd(osd).map(|record| record.pace) {
            Some(Pace { work, busy }) if work > 0 && busy >= TRUSTED_AFTER => {
                work as f64 / busy.as_secs_f64()
            }
            _ => work / busy,
        };
        let start = |job: &Job| Playing {
            primary: job.primary,
            slots: std::iter::once((job.primary, ReserverKind::Local))
                .chain(job.remotes.iter().map(|&osd| (osd, ReserverKind::Remote)))
                .collect(),
            held: 0,
            seconds_left: job.amount.work() as f64 / pace_of(job.primary),
        };
        let (apart, together) = play(jobs.iter().map(start).collect(), options.osd_max_backfills);
        // A sleep holds each primary to its pace. Without one, the truth lies between the two.
        Some(match options.osd_recovery_sleep.is_zero() && apart > 0.0 {
            true => 2.0 * apart * together / (apart + together),
            false => apart,
        })
    }
}

/// The seconds that it takes if each primary keeps its pace, and if they share one bottleneck, so
/// that each speeds up as others finish.
fn play(mut jobs: Vec<Playing>, slots: usize) -> (f64, f64) {
    let total: f64 = jobs.iter().map(|job| job.seconds_left).sum();
    if jobs.len() > MAX_PLAYED_JOBS {
        let loads = by_primary(jobs.iter(), |job| job.seconds_left);
        let mut queues = BTreeMap::<_, f64>::new();
        for job in &jobs {
            job.slots.iter().for_each(|slot| *queues.entry(*slot).or_default() += job.seconds_left);
        }
        let queue = queues.into_values().fold(0.0, f64::max) / slots as f64;
        return (
            loads.values().copied().fold(queue, f64::max),
            queue.max(total / loads.len() as f64),
        );
    }
    let mut taken = BTreeMap::<(OsdId, ReserverKind), usize>::new();
    let (mut elapsed, mut primaries_at_first) = (0.0, None);
    while !jobs.is_empty() {
        for job in &mut jobs {
            while let Some(count) = job.slots.get(job.held).map(|it| taken.entry(*it).or_default())
                && *count < slots
            {
                (*count, job.held) = (*count + 1, job.held + 1);
            }
        }
        // The PGs of one primary take turns. Slots are taken in one order, so some job works.
        let sharers = by_primary(jobs.iter().filter(|job| job.works()), |_| 1.0);
        primaries_at_first.get_or_insert(sharers.len());
        let needs = |job: &Playing| job.works().then(|| job.seconds_left * sharers[&job.primary]);
        let Some(step) = jobs.iter().filter_map(needs).reduce(f64::min) else { break };
        elapsed += step;
        jobs.retain_mut(|job| {
            let Some(needed) = needs(job) else { return true };
            job.seconds_left -= step / sharers[&job.primary];
            if needed <= step {
                job.slots.iter().for_each(|slot| _ = taken.entry(*slot).and_modify(|it| *it -= 1));
            }
            needed > step
        });
    }
    (elapsed, (total / primaries_at_first.unwrap_or(1).max(1) as f64).min(elapsed))
}

fn by_primary<'a>(
    jobs: impl Iterator<Item = &'a Playing>,
    figure: impl Fn(&Playing) -> f64,
) -> BTreeMap<OsdId, f64> {
    let mut sums = BTreeMap::new();
    jobs.for_each(|job| *sums.entry(job.primary).or_default() += figure(job));
    sums
}

impl Playing {
    fn works(&self) -> bool {
        self.held == self.slots.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn jobs(list: &[(u32, u32, f64)]) -> Vec<Playing> {
        let job = |&(primary, target, seconds_left): &(u32, u32, f64)| Playing {
            primary: OsdId(primary),
            slots: vec![
                (OsdId(primary), ReserverKind::Local),
                (OsdId(target), ReserverKind::Remote),
            ],
            held: 0,
            seconds_left,
        };
        list.iter().map(job).collect()
    }

    #[test]
    fn the_busiest_primary_or_a_shared_slot_sets_the_time() {
        let uneven = [(0, 1, 4.0), (0, 2, 4.0), (1, 2, 2.0)];
        assert_eq!(play(jobs(&uneven), 4), (8.0, 5.0));
        let one_target = [(0, 3, 4.0), (1, 3, 2.0), (2, 3, 1.0)];
        assert_eq!(play(jobs(&one_target), 1), (7.0, 7.0));
        assert_eq!(play(jobs(&one_target), 3).0, 4.0);
    }

    #[test]
    fn many_jobs_are_summed_for_each_primary_and_each_reserver() {
        let many: Vec<_> = (0..3000).map(|job| ((job % 3).min(1), 9, 1.0)).collect();
        assert_eq!(play(jobs(&many), 4), (2000.0, 1500.0));
        assert_eq!(play(jobs(&many), 1), (3000.0, 3000.0));
    }
}

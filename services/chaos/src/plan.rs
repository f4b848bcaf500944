//! Which faults a seed gives, and whom they hit.

use std::fmt;

use clap::ValueEnum;
use fastrand::Rng;
use serde::{Serialize, Serializer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Experiment {
    /// Delete an OSD's pod: down, up, log recovery and no backfill
    RestartOsd,
    /// Hold an OSD away: down, out, backfill, clean, and back in
    LoseOsd,
    /// Delete an OSD's pod and volume: a new OSD takes its place
    WipeOsd,
    /// Delete the pod of the monitors' leader during a backfill
    KillLeader,
    /// A seeded mix of the others, one at a time
    Random,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    RestartOsd,
    LoseOsd,
    WipeOsd,
    KillLeader,
}

/// Picks one of several candidates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lot(u32);

impl Experiment {
    pub(crate) fn faults(self) -> &'static [Fault] {
        match self {
            Self::RestartOsd => &[Fault::RestartOsd],
            Self::LoseOsd => &[Fault::LoseOsd],
            Self::WipeOsd => &[Fault::WipeOsd],
            Self::KillLeader => &[Fault::KillLeader],
            Self::Random => &[Fault::RestartOsd, Fault::LoseOsd, Fault::WipeOsd, Fault::KillLeader],
        }
    }
}

/// Endless. It deals shuffled decks, so that no fault comes twice before each has come once.
pub(crate) fn deal(seed: u64, faults: Vec<Fault>) -> impl Iterator<Item = (Fault, Lot)> {
    let mut random = Rng::with_seed(seed);
    std::iter::repeat_with(move || {
        let mut deck: Vec<_> = faults.iter().map(|&fault| (fault, Lot(random.u32(..)))).collect();
        random.shuffle(&mut deck);
        deck
    })
    .flatten()
}

impl Lot {
    /// An unfit candidate passes the lot on to the next, and so shifts nobody else's.
    pub(crate) fn pick<T>(self, candidates: &[T], is_fit: impl Fn(&T) -> bool) -> Option<&T> {
        let (before, from) = candidates.split_at((self.0 as usize).checked_rem(candidates.len())?);
        from.iter().chain(before).find(|candidate| is_fit(candidate))
    }
}

impl fmt::Display for Experiment {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.to_possible_value().expect("none is skipped").get_name())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let alone = Experiment::value_variants().iter().find(|it| it.faults() == [*self]);
        alone.expect("each fault is an experiment too").fmt(formatter)
    }
}

impl Serialize for Fault {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(seed: u64) -> Vec<(Fault, Lot)> {
        deal(seed, Experiment::Random.faults().into()).take(12).collect()
    }

    #[test]
    fn the_seed_fixes_the_plan() {
        assert_eq!(plan(7), plan(7));
        let order = |seed| plan(seed).into_iter().map(|(fault, _)| fault).collect::<Vec<_>>();
        assert_ne!(order(7), order(8));
    }

    #[test]
    fn every_fault_comes_once_in_each_deck() {
        for deck in plan(1).chunks(4) {
            let mut names: Vec<_> = deck.iter().map(|(fault, _)| fault.to_string()).collect();
            names.sort();
            assert_eq!(names, ["kill-leader", "lose-osd", "restart-osd", "wipe-osd"]);
        }
    }

    #[test]
    fn a_lot_passes_over_the_unfit() {
        assert_eq!(Lot(6).pick(&[0, 1, 2, 3], |_| true), Some(&2));
        assert_eq!(Lot(6).pick(&[0, 1, 2, 3], |&it| it < 2), Some(&0));
        assert_eq!(Lot(6).pick(&[0, 1], |_| false), None);
        assert_eq!(Lot(6).pick(&[0; 0], |_| true), None);
    }
}

//! Where a PG's log went on after each activation.
//!
//! These outlast trimming. So a copy that the log no longer reaches can still tell which of its last
//! entries were rewound, and undo them before it forgets its own log.

use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, Version};

/// Past this many, the oldest is dropped.
const MAX_FORKS: usize = 64;

/// Each is an activation's epoch, and the counter of the log's head then. Both rise.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Forks(Vec<(Epoch, u64)>);

impl Forks {
    pub fn note_activation(&mut self, epoch: Epoch, head: Version) {
        // This one says all that those do.
        self.0.retain(|&(_, counter)| counter < head.counter);
        if self.0.len() >= MAX_FORKS {
            self.0.remove(0);
        }
        self.0.push((epoch, head.counter));
    }

    /// Once the PG has been clean, it counts on no copy from before.
    pub fn forget_through(&mut self, last_epoch_clean: Epoch) {
        self.0.retain(|&(epoch, _)| epoch > last_epoch_clean);
    }

    /// For a copy whose log ends at `last_update`, the counter after which its entries were rewound.
    pub fn rewound_after(&self, last_update: Version) -> u64 {
        let next = self.0.iter().find(|&&(epoch, _)| epoch > last_update.epoch);
        next.map_or(last_update.counter, |&(_, counter)| counter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn forks(activations: impl IntoIterator<Item = (u64, u64)>) -> Forks {
        let mut forks = Forks::default();
        for (epoch, counter) in activations {
            forks.note_activation(Epoch(epoch), Version::new(epoch - 1, counter));
        }
        forks
    }

    #[test]
    fn the_lowest_head_of_any_later_activation_counts() {
        let mut forks = forks([(10, 5), (20, 30), (30, 25), (40, 25)]);
        let after = |forks: &Forks| {
            [9, 10, 25, 39, 40].map(|epoch| forks.rewound_after(Version::new(epoch, 99)))
        };
        assert_eq!(after(&forks), [5, 25, 25, 25, 99]);
        forks.forget_through(Epoch(10));
        assert_eq!(after(&forks), [25, 25, 25, 25, 99]);
    }

    #[test]
    fn only_activations_with_writes_between_them_use_up_the_limit() {
        let oldest = |forks: Forks| (forks.rewound_after(Version::new(0, 999)), forks.0.len());
        assert_eq!(oldest(forks((1..=100).map(|epoch| (epoch, epoch.min(2))))), (1, 2));
        assert_eq!(oldest(forks((1..=100).map(|epoch| (epoch, epoch)))), (37, MAX_FORKS));
    }
}

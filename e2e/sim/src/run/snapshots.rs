//! Makes and removes snapshots while the clients work, and knows when each was taken.

use shoal_monitor_core::OperatorRequest;

use super::Run;
use super::history::Span;

/// In one run.
const MAX_SNAPSHOTS: usize = 40;

#[derive(Debug)]
pub(super) struct Snapshot {
    pub(super) pool: String,
    pub(super) name: String,
    /// The step after which it was first asked for.
    asked: u64,
    /// It has each object as that was at some moment of this.
    pub(super) taken: Option<Span>,
    /// It may be gone.
    pub(super) is_withdrawn: bool,
    /// Monitors from a backup have forgotten it or its removal, so it promises nothing more.
    pub(super) is_void: bool,
}

impl Run {
    /// A creation is asked for again until it is confirmed.
    pub(super) fn tend_snapshots(&mut self) {
        let (monitor, world) = (&mut self.cluster.monitor, &mut self.cluster.world);
        let waiting = self.snapshots.iter_mut().enumerate();
        for (number, snapshot) in waiting.filter(|(_, it)| it.taken.is_none() && !it.is_void) {
            match monitor.tracked.get(&number) {
                Some(&Some(step)) => {
                    snapshot.taken = Some(Span::new(snapshot.asked, step));
                    world.coverage.tally("snapshots confirmed", 1);
                }
                Some(None) => {}
                None => {
                    let (pool, name) = (snapshot.pool.clone(), snapshot.name.clone());
                    monitor.track(world, number, OperatorRequest::CreateSnapshot { pool, name });
                }
            }
        }
    }

    pub(super) fn change_snapshots(&mut self) {
        let object = self.some_object();
        let standing = self.snapshots.iter().filter(|it| !it.is_withdrawn).count();
        if self.rng.usize(..6) < standing {
            if let Some(number) = self.some_snapshot(object) {
                self.snapshots[number].is_withdrawn = true;
                let Snapshot { pool, name, .. } = &self.snapshots[number];
                self.request(OperatorRequest::RemoveSnapshot {
                    pool: pool.clone(),
                    name: name.clone(),
                });
            }
        } else {
            self.take_snapshot(object);
        }
    }

    /// Of the object's pool.
    pub(super) fn take_snapshot(&mut self, object: usize) {
        if self.snapshots.len() < MAX_SNAPSHOTS {
            self.snapshots.push(Snapshot {
                pool: self.objects[object].pool.clone(),
                name: self.snapshots.len().to_string(),
                asked: self.cluster.world.steps,
                taken: None,
                is_withdrawn: false,
                is_void: false,
            });
            self.tend_snapshots();
        }
    }

    pub(super) fn remove_every_snapshot(&mut self) {
        self.snapshots.iter_mut().for_each(|snapshot| snapshot.is_withdrawn = true);
        for pool in self.cluster.map().clone().pools() {
            for name in pool.snapshots.iter().map(|snapshot| snapshot.name.clone()) {
                self.request(OperatorRequest::RemoveSnapshot { pool: pool.name.clone(), name });
            }
        }
    }

    /// Call it once the monitors have been restored.
    pub(super) fn forget_lost_snapshots(&mut self) {
        for snapshot in &mut self.snapshots {
            let pool =
                self.cluster.map().pool_by_name(&snapshot.pool).expect("every backup has it");
            let is_kept = snapshot.taken.is_some() && pool.snapshot(&snapshot.name).is_some();
            snapshot.is_withdrawn |= !is_kept;
            snapshot.is_void |= snapshot.is_withdrawn;
        }
    }

    /// The confirmed ones of the object's pool.
    pub(super) fn snapshots_of(&self, object: usize) -> Vec<usize> {
        let fits = |it: &Snapshot| {
            it.pool == self.objects[object].pool && it.taken.is_some() && !it.is_void
        };
        (0..self.snapshots.len()).filter(|&number| fits(&self.snapshots[number])).collect()
    }

    /// Now and then one that has been removed.
    pub(super) fn some_snapshot(&mut self, object: usize) -> Option<usize> {
        let (mut all, takes_any) = (self.snapshots_of(object), self.one_in(8));
        all.retain(|&number| takes_any || !self.snapshots[number].is_withdrawn);
        self.rng.choice(all)
    }
}

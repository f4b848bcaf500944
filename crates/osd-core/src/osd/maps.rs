//! Takes in osdmaps, from a monitor or a peer.
//!
//! The OSD keeps the retained history in memory only. It can do nothing after a restart until a
//! monitor has marked it up, and that monitor has the history too.

use std::sync::Arc;

use shoal_map::{Change, MapHistory, MapUpdate, Time};

use super::Osd;
use super::boot::Life;
use crate::{Notice, Rare};

impl Osd {
    pub(super) fn on_maps(&mut self, now: Time, update: MapUpdate) {
        let before = self.epoch();
        if let Some(base) = update.base.filter(|base| base.epoch() > before) {
            // Intervals may have come and gone unseen. A new boot puts this OSD's PGs in
            // intervals whose start it knows.
            self.maps = Some(MapHistory::new(Arc::unwrap_or_clone(base)));
            if self.is_up() {
                self.shared.notify(Notice::Rare(Rare::MapGap));
            }
            self.end_incarnation();
        }
        let Some(maps) = &mut self.maps else { return };

        let mut members_may_differ = false;
        for increment in &update.increments {
            if increment.epoch == maps.latest().epoch().next() {
                maps.push(increment.clone());
                let is_awaited = |change: &Change| {
                    matches!(
                        change,
                        Change::RemovePool(_)
                            | Change::AddSnapshot { .. }
                            | Change::RemoveSnapshot { .. }
                    )
                };
                if increment.changes.iter().any(is_awaited) {
                    // The monitor confirms these only once the OSDs have reported seeing them.
                    self.next_beat = now;
                }
                members_may_differ |= increment.can_end_intervals();
                if let Life::Running(running) = &mut self.life {
                    running.pass_through(maps.latest(), increment.can_end_intervals());
                }
            }
        }
        maps.trim_to(update.oldest);

        let epoch = self.epoch();
        if update.increments.last().is_some_and(|last| last.epoch > epoch) {
            self.subscribe();
        }
        if epoch == before {
            return;
        }
        let was_up = self.is_up();
        if was_up || epoch >= update.latest {
            self.follow_own_entry(now);
            self.ask_to_boot();
        }
        if let (true, Life::Running(running), Some(maps)) = (was_up, &mut self.life, &self.maps) {
            running.act_on(now, maps, members_may_differ, &mut self.shared);
        }
        self.retry_early(now);
    }
}

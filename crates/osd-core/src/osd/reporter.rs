//! What a running OSD tells the monitor.

use std::collections::BTreeSet;

use shoal_map::Time;
use shoal_protocol::monitor::OsdRequest;
use shoal_protocol::pg::CopyId;
use shoal_protocol::report::{MAX_PGS_PER_REPORT, Report};

use super::running::Running;
use crate::shared::Shared;

#[derive(Debug, Default)]
pub(super) struct Reporter {
    sequence: u64,
    changed: BTreeSet<CopyId>,
}

impl Reporter {
    pub(super) fn state_changed(&mut self, copy: CopyId) {
        self.changed.insert(copy);
    }
}

impl Running {
    /// What is new, or on a beat everything.
    pub(super) fn requests(
        &mut self,
        now: Time,
        shared: &mut Shared,
        is_beat: bool,
    ) -> Vec<OsdRequest> {
        let mut due = std::mem::take(&mut self.reporter.changed);
        if is_beat {
            shared.wishes.repeat();
            due.extend(self.pgs.keys());
        }
        let mut requests = shared.wishes.take_unsent(self.me.osd, &self.map);
        requests.extend(self.heartbeats.failures_to_report(is_beat).map(OsdRequest::Failures));

        let mut pgs: Vec<_> = due
            .iter()
            .filter_map(|id| self.pgs.get(id)?.report(now, self.me.osd, &self.map))
            .collect();
        let mut is_due = is_beat || !pgs.is_empty();
        while is_due {
            let part = pgs.split_off(pgs.len().saturating_sub(MAX_PGS_PER_REPORT));
            is_due = !pgs.is_empty();
            self.reporter.sequence += 1;
            requests.push(OsdRequest::Report(Report {
                sequence: self.reporter.sequence,
                epoch: self.map.epoch(),
                capacity_bytes: shared.space.capacity,
                used_bytes: shared.space.used,
                is_refusing_writes: shared.space.is_refusing_writes(now, self.map.options()),
                receiving: shared.pacer.receiving(),
                pace: shared.pacer.pace(),
                slots: (is_beat && !is_due).then(|| shared.slots(now)),
                pgs: part,
            }));
        }
        requests
    }
}

//! What an active PG waits for, so that the monitor can explain it.

use shoal_map::{Holder, Time};
use shoal_protocol::pg::{RecoveryKind, ReserverKind};
use shoal_protocol::report::{Lag, Wait};

use super::Active;
use super::backfill::Backfill;
use super::slots::{Phase, Step};
use crate::pg::view::osds;

impl Active {
    pub(in crate::pg) fn wait(&self, now: Time, me: Holder) -> Wait {
        match (&self.phase, self.too_full.as_ref().filter(|full| now < full.retry_at)) {
            (Phase::Activating { .. }, _) => Wait::Activation,
            (_, Some(full)) => Wait::Room(full.kind, full.peer.osd),
            (Phase::Healing(healing), None) => {
                let slot = match healing.step {
                    Step::WaitLocal => Some((me.osd, ReserverKind::Local)),
                    Step::WaitRemote => {
                        healing.asked.last().map(|&peer| (peer.osd, ReserverKind::Remote))
                    }
                    Step::Working | Step::Draining => None,
                };
                Wait::Healing { kind: healing.kind, priority: healing.priority, slot }
            }
            (Phase::NotRecovering, None) if !self.can_recover_any() => Wait::Unfound,
            (Phase::NotRecovering, None) => Wait::Paused(RecoveryKind::Recovery),
            (Phase::NotBackfilling, None) => Wait::Paused(RecoveryKind::Backfill),
            (Phase::Recovered | Phase::Clean, None) => Wait::Nothing,
        }
    }

    pub(in crate::pg) fn lag(&self, now: Time, me: Holder) -> Option<Lag> {
        let write = self.writes.oldest().map(|(version, ordered)| {
            let stored = self.replicas.iter().map(|(&peer, replica)| (peer, replica.stored));
            let behind =
                stored.chain([(me, self.writes.stored_locally)]).filter(|it| it.1 < version);
            (ordered, behind.map(|(peer, _)| peer).collect())
        });
        let rop = self.rops.running.values().next().map(|rop| (rop.started, rop.awaited()));
        let scan = self.backfill.as_ref().and_then(Backfill::awaited_scan);
        let lag = |(since, peers): (_, Vec<_>), is_write| Lag {
            age: now.since(since),
            is_write,
            osds: osds(peers),
        };
        let healing = [rop, scan].into_iter().flatten().map(|it| lag(it, false));
        healing.chain(write.map(|it| lag(it, true))).max_by_key(|lag| lag.age)
    }
}

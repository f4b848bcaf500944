//! Holds back the answer to a snapshot's creation or removal until the pool's primaries know of it.
//!
//! A write is in a snapshot if its primary ordered it in an earlier epoch. So creation waits until
//! each PG is active, which rules out every earlier primary, and has committed all such writes.

use shoal_map::{Epoch, Time};
use shoal_protocol::api::Applied;
use shoal_protocol::pg::PgState;

use super::{Effect, Leader, MAX_WAITING};
use crate::{Answer, Cluster, OperatorRequest, RequestError};

#[derive(Debug)]
pub(super) struct Spreading<T> {
    to: T,
    pool: String,
    epoch: Epoch,
    is_removal: bool,
    deadline: Time,
}

impl<T> Leader<T> {
    /// For a request that has been carried out by `epoch`.
    pub(super) fn await_primaries(
        &mut self,
        cluster: &Cluster,
        to: T,
        request: &OperatorRequest,
        epoch: Epoch,
    ) {
        let (map, pool) = (cluster.map(), request.pool().unwrap_or_default().to_owned());
        let created = match request {
            OperatorRequest::CreateSnapshot { name, .. } => Some(
                map.pool_by_name(&pool)
                    .and_then(|it| it.snapshot(name))
                    .map_or(epoch, |it| it.epoch),
            ),
            _ => None,
        };
        let is_crowded = self.snapshots.len() >= MAX_WAITING;
        // Half, so that the caller still waits when it is told why.
        let patience = map.options().client_op_timeout / 2;
        let deadline = if is_crowded { Time::ZERO } else { self.clock.now() + patience };
        let (epoch, is_removal) = (created.unwrap_or(epoch), created.is_none());
        self.snapshots.push(Spreading { to, pool, epoch, is_removal, deadline });
    }

    /// A removal waits only for PGs that serve, and succeeds in the end whatever they do.
    pub(super) fn answer_spread_snapshots(&mut self, cluster: &Cluster) {
        for spreading in std::mem::take(&mut self.snapshots) {
            let Spreading { epoch, is_removal, .. } = spreading;
            let mut pgs =
                cluster.map().pool_by_name(&spreading.pool).into_iter().flat_map(|it| it.pgs());
            let lagging = pgs.find(|&pg| {
                let pg = self.statistics.pg(cluster, pg);
                pg.current().is_none_or(|report| report.settled < epoch)
                    && (!is_removal || pg.state.contains(PgState::ACTIVE))
            });
            if lagging.is_some() && !self.clock.has_reached(spreading.deadline) {
                self.snapshots.push(spreading);
                continue;
            }
            let result = match lagging.filter(|_| !is_removal) {
                Some(pg) => Err(RequestError::SnapshotUnconfirmed(pg)),
                None => Ok(Answer::Applied(Applied { epoch })),
            };
            self.effects.push(Effect::Answer { to: spreading.to, result });
        }
    }
}

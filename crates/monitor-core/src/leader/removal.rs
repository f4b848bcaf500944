//! Purges that need no confirmation, since the PGs' reports show them to be safe.

use shoal_map::{Osd, OsdId};
use shoal_protocol::pg::PgState;

use super::Leader;
use crate::{Cluster, OperatorRequest, Request};

impl<T> Leader<T> {
    /// The request as it goes into the log, where no report can be consulted.
    pub(super) fn vouch(&self, cluster: &Cluster, request: &Request) -> Request {
        match *request {
            Request::Operator(OperatorRequest::Purge { osd, confirmed: false }) => {
                self.safe_purge(cluster, osd).unwrap_or_else(|| request.clone())
            }
            _ => request.clone(),
        }
    }

    /// An OSD whose seat another has taken is marked out at once, and purged once that is safe. It
    /// is never declared lost.
    pub(super) fn remove_replaced(&self, cluster: &Cluster) -> Vec<Request> {
        let map = cluster.map();
        let step = |osd: &Osd| match osd.is_in {
            true => Some(Request::Replaced(osd.id)),
            false => self.safe_purge(cluster, osd.id),
        };
        map.osds().filter(|osd| map.successor(osd).is_some()).filter_map(step).collect()
    }

    fn safe_purge(&self, cluster: &Cluster, osd: OsdId) -> Option<Request> {
        // This is asked at every poll of a recovery, when the first test ends it early.
        let insight = self.insight(cluster);
        let is_safe = insight.all_pgs().all(|pg| pg.state.contains(PgState::CLEAN))
            && insight.risk_of_destroying(osd).is_none();
        is_safe.then_some(Request::SafePurge { osd, as_of: cluster.map().epoch() })
    }
}

//! What this OSD's PGs want from the monitor. A wish is repeated until a map grants it.

use std::collections::BTreeMap;

use shoal_map::{Epoch, OsdId, OsdMap, OsdSet, PgId};
use shoal_protocol::monitor::OsdRequest;

#[derive(Debug, Default)]
pub(crate) struct Wishes {
    up_thru: Epoch,
    up_thru_is_sent: bool,
    pg_temp: BTreeMap<PgId, OsdSet>,
    pg_temp_is_sent: bool,
}

impl Wishes {
    pub(crate) fn want_up_thru(&mut self, epoch: Epoch) {
        if epoch > self.up_thru {
            (self.up_thru, self.up_thru_is_sent) = (epoch, false);
        }
    }

    /// An empty list asks for the up set.
    pub(crate) fn want_pg_temp(&mut self, pg: PgId, osds: OsdSet) {
        if self.pg_temp.get(&pg) != Some(&osds) {
            self.pg_temp.insert(pg, osds);
            self.pg_temp_is_sent = false;
        }
    }

    pub(crate) fn withdraw_pg_temp(&mut self, pg: PgId) {
        self.pg_temp.remove(&pg);
    }

    pub(crate) fn repeat(&mut self) {
        (self.up_thru_is_sent, self.pg_temp_is_sent) = (false, false);
    }

    pub(crate) fn take_unsent(&mut self, me: OsdId, map: &OsdMap) -> Vec<OsdRequest> {
        let mut requests = Vec::new();
        if !std::mem::replace(&mut self.up_thru_is_sent, true)
            && map.osd(me).is_some_and(|osd| osd.up_thru < self.up_thru)
        {
            // The present epoch also covers the PGs that have yet to ask.
            requests.push(OsdRequest::UpThru(map.epoch()));
        }
        if !std::mem::replace(&mut self.pg_temp_is_sent, true) {
            let is_met =
                |pg, osds: &OsdSet| map.pg_temp().get(pg).map_or(osds.is_empty(), |it| it == osds);
            let unmet = self.pg_temp.iter().filter(|(pg, osds)| !is_met(pg, osds));
            let wanted: Vec<_> = unmet.map(|(pg, osds)| (*pg, osds.clone())).collect();
            if !wanted.is_empty() {
                requests.push(OsdRequest::PgTemp { epoch: map.epoch(), wanted });
            }
        }
        requests
    }
}

//! Counts of the messages that OSDs send.

use std::collections::BTreeMap;

use shoal_map::PgId;
use shoal_protocol::monitor::{OsdRequest, ToMonitor};
use shoal_protocol::peer::PeerBody;

#[derive(Clone, Debug, Default)]
pub struct Traffic {
    /// Between OSDs, by the PG that they speak of: peering, recovery and replication.
    pub of_pgs: BTreeMap<PgId, u64>,
    /// Receipts for those, and requests to send them again.
    pub receipts: u64,
    /// Pings, pongs, and the maps that answer a ping from an older epoch.
    pub heartbeats: u64,
    pub reports: u64,
    /// All else that goes to the monitors, such as failures, `up_thru` and `pg_temp`.
    pub requests: u64,
}

impl Traffic {
    pub(crate) fn count_to_peer(&mut self, body: &PeerBody) {
        *match body {
            PeerBody::Numbered { copy, .. } => self.of_pgs.entry(copy.pg).or_default(),
            PeerBody::Ping | PeerBody::Pong | PeerBody::Maps(_) => &mut self.heartbeats,
            PeerBody::Received(_) | PeerBody::Probe(_) | PeerBody::ResendAfter(_) => {
                &mut self.receipts
            }
        } += 1;
    }

    pub(crate) fn count_to_monitor(&mut self, message: &ToMonitor) {
        match message {
            ToMonitor::Osd { request: OsdRequest::Report(_), .. } => self.reports += 1,
            _ => self.requests += 1,
        }
    }
}

//! Pings peers, and finds those that have failed.
//!
//! Only a pong counts as life, since only a pong shows that both directions work.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shoal_map::{Options, OsdId, OsdMap, Time};
use shoal_protocol::monitor::{Failure, Incarnation};

/// Beyond its PGs' members, an OSD watches this many neighbours, so that none goes unwatched.
const NEIGHBOURS: usize = 8;

#[derive(Debug)]
pub(super) struct Heartbeats {
    peers: BTreeMap<Incarnation, Watch>,
    last_ping: Option<Time>,
    /// When the timers were next meant to run. Any delay past it is this OSD's own.
    expected_at: Time,
    has_news: bool,
}

#[derive(Debug, Default)]
struct Watch {
    unanswered_since: Option<Time>,
    failure: Option<Failure>,
}

impl Heartbeats {
    pub(super) fn new(now: Time) -> Self {
        Self { peers: BTreeMap::new(), last_ping: None, expected_at: now, has_news: false }
    }

    pub(super) fn choose_peers(
        &mut self,
        me: OsdId,
        map: &OsdMap,
        partners: impl Iterator<Item = OsdId>,
    ) {
        let up = map.osds().filter(|osd| osd.is_up).map(|osd| osd.id);
        let ring = up.clone().filter(|&osd| osd > me).chain(up.filter(|&osd| osd < me));
        let wanted: BTreeSet<Incarnation> = (partners.chain(ring.take(NEIGHBOURS)))
            .filter(|&osd| osd != me)
            .filter_map(|osd| Some(Incarnation { osd, up_from: map.running_since(osd)? }))
            .collect();
        let dropped = self.peers.extract_if(.., |peer, _| !wanted.contains(peer));
        self.has_news |= dropped.filter(|(_, watch)| watch.failure.is_some()).count() > 0;
        for peer in wanted {
            // A newcomer is pinged at once, which opens the connection whose loss betrays a kill.
            self.peers.entry(peer).or_insert_with(|| {
                self.last_ping = None;
                Watch::default()
            });
        }
    }

    pub(super) fn answered(&mut self, peer: Incarnation) {
        if let Some(watch) = self.peers.get_mut(&peer) {
            self.has_news |= std::mem::take(watch).failure.is_some();
        }
    }

    pub(super) fn refused(&mut self, peer: Incarnation) {
        if let Some(watch) = self.peers.get_mut(&peer) {
            self.has_news |= watch.failure.replace(Failure::Refused) != Some(Failure::Refused);
        }
    }

    /// Returns the peers to ping now. Silence is judged at the same moments.
    pub(super) fn due_pings(&mut self, now: Time, options: &Options) -> Vec<OsdId> {
        let paused = now.since(self.expected_at);
        self.expected_at = self.next_deadline(options);
        if now < self.expected_at {
            return Vec::new();
        }
        for watch in self.peers.values_mut() {
            let since = watch.unanswered_since.map_or(now, |since| (since + paused).min(now));
            watch.unanswered_since = Some(since);
            if watch.failure.is_none() && now.since(since) >= grace(options) {
                watch.failure = Some(Failure::Silent);
                self.has_news = true;
            }
        }
        self.last_ping = Some(now);
        self.expected_at = self.next_deadline(options);
        self.peers.keys().map(|peer| peer.osd).collect()
    }

    /// The list for the monitor, if it has changed, or if it is to be repeated and is not empty.
    pub(super) fn failures_to_report(
        &mut self,
        repeat: bool,
    ) -> Option<Vec<(Incarnation, Failure)>> {
        let has_news = std::mem::take(&mut self.has_news);
        let mut failed =
            self.peers.iter().filter_map(|(peer, watch)| Some((*peer, watch.failure?))).peekable();
        (has_news || (repeat && failed.peek().is_some())).then(|| failed.collect())
    }

    pub(super) fn next_deadline(&self, options: &Options) -> Time {
        self.last_ping.map_or(Time::ZERO, |last| last + options.osd_heartbeat_interval)
    }
}

fn grace(options: &Options) -> Duration {
    options.osd_heartbeat_grace.max(2 * options.osd_heartbeat_interval)
}

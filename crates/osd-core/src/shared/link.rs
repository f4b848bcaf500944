//! An ordered, lossless stream to each peer, over connections that may break.
//!
//! A link joins two incarnations and ends with either. So a PG never retries anything: a message
//! arrives, or a map says that its peer is gone.
//!
//! Data is sent again only when the receiver says that it was lost, never on a timer, so a slow
//! peer is not buried in repeats. What awaits its receipt is bounded by what caused it: uncommitted
//! writes, rops, and a few messages for each PG.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use shoal_map::{Epoch, OsdId, OsdMap, Time};
use shoal_protocol::monitor::Incarnation;
use shoal_protocol::peer::{PeerBody, PeerMessage, PgMessage};
use shoal_protocol::pg::{CopyId, Shard};

use crate::Effect;

/// How long a receipt waits for a message to ride on.
const RECEIPT_DELAY: Duration = Duration::from_millis(50);
const PROBE_INTERVAL: Duration = Duration::from_millis(400);
/// Requests for the same resend within this time are echoes of one loss.
const RESEND_SPACING: Duration = Duration::from_millis(200);

/// A message from one copy of a PG to another.
#[derive(Clone, Debug)]
pub(crate) struct Letter {
    pub(crate) to: CopyId,
    pub(crate) from: Shard,
    pub(crate) message: PgMessage,
}

#[derive(Debug, Default)]
pub(crate) struct Links(BTreeMap<OsdId, Link>);

#[derive(Debug)]
pub(crate) struct Link {
    me: Incarnation,
    peer: Incarnation,
    /// The peer has every message up to this number; `unconfirmed` follows it.
    confirmed: u64,
    unconfirmed: VecDeque<(Epoch, Letter)>,
    probe_at: Option<Time>,
    last_resend: Option<(u64, Time)>,
    received: u64,
    receipt_at: Option<Time>,
    has_reported_gap: bool,
}

impl Links {
    /// The link to an OSD, opened if need be. `None` if it is down.
    pub(crate) fn to(
        &mut self,
        me: Incarnation,
        osd: OsdId,
        map: &OsdMap,
        effects: &mut Vec<Effect>,
    ) -> Option<&mut Link> {
        let entry = map.osd(osd).filter(|entry| entry.is_up && osd != me.osd)?;
        Some(self.0.entry(osd).or_insert_with(|| {
            let peer = Incarnation { osd, up_from: entry.up_from };
            effects.push(Effect::OpenPeer {
                peer,
                uuid: entry.uuid,
                address: entry.address.clone(),
            });
            Link::new(me, peer)
        }))
    }

    pub(crate) fn close_unless(
        &mut self,
        lives: impl Fn(Incarnation) -> bool,
        effects: &mut Vec<Effect>,
    ) {
        let ended = self.0.extract_if(.., |_, link| !lives(link.peer));
        effects.extend(ended.map(|(_, link)| Effect::ClosePeer(link.peer)));
    }

    /// A connection was made anew, so whatever the old one held is in doubt.
    pub(crate) fn reconnected(&mut self, now: Time, peer: Incarnation) {
        if let Some(link) = self.0.get_mut(&peer.osd).filter(|link| link.peer == peer) {
            link.probe_at = link.probe_at.map(|_| now);
        }
    }

    pub(crate) fn run_timers(&mut self, now: Time, epoch: Epoch, effects: &mut Vec<Effect>) {
        for link in self.0.values_mut() {
            if link.receipt_at.take_if(|at| *at <= now).is_some() {
                effects.push(link.unnumbered(epoch, PeerBody::Received(link.received)));
            }
            if link.probe_at.is_some_and(|at| at <= now) {
                link.probe_at = Some(now + PROBE_INTERVAL);
                effects.push(link.unnumbered(epoch, PeerBody::Probe(link.sent())));
            }
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.0.values().flat_map(|link| [link.receipt_at, link.probe_at]).flatten().min()
    }
}

impl Link {
    fn new(me: Incarnation, peer: Incarnation) -> Self {
        Self {
            me,
            peer,
            confirmed: 0,
            unconfirmed: VecDeque::new(),
            probe_at: None,
            last_resend: None,
            received: 0,
            receipt_at: None,
            has_reported_gap: false,
        }
    }

    pub(crate) fn send(&mut self, now: Time, epoch: Epoch, letter: Letter) -> Effect {
        self.unconfirmed.push_back((epoch, letter));
        self.probe_at.get_or_insert(now + PROBE_INTERVAL);
        self.receipt_at = None;
        self.numbered(self.unconfirmed.len() - 1)
    }

    /// A message outside the stream, which may be lost.
    pub(crate) fn unnumbered(&self, epoch: Epoch, body: PeerBody) -> Effect {
        Effect::Peer(PeerMessage { from: self.me, to: self.peer, epoch, body })
    }

    /// Returns the stream's next message, if `body` is that.
    pub(crate) fn receive(
        &mut self,
        now: Time,
        epoch: Epoch,
        body: PeerBody,
        effects: &mut Vec<Effect>,
    ) -> Option<Letter> {
        match body {
            PeerBody::Numbered { number, received, copy, from, message } => {
                self.confirm(now, received);
                self.receipt_at.get_or_insert(now + RECEIPT_DELAY);
                if number == self.received + 1 {
                    (self.received, self.has_reported_gap) = (number, false);
                    return Some(Letter { to: copy, from, message });
                }
                if number > self.received && !std::mem::replace(&mut self.has_reported_gap, true) {
                    effects.push(self.unnumbered(epoch, PeerBody::ResendAfter(self.received)));
                }
            }
            PeerBody::Received(number) => self.confirm(now, number),
            PeerBody::Probe(sent) if sent > self.received => {
                effects.push(self.unnumbered(epoch, PeerBody::ResendAfter(self.received)));
            }
            PeerBody::Probe(_) => self.receipt_at = Some(now),
            PeerBody::ResendAfter(number) => self.resend_after(now, number, effects),
            PeerBody::Ping | PeerBody::Pong | PeerBody::Maps(_) => {}
        }
        None
    }

    fn sent(&self) -> u64 {
        self.confirmed + self.unconfirmed.len() as u64
    }

    fn numbered(&self, index: usize) -> Effect {
        let (epoch, Letter { to: copy, from, message }) = self.unconfirmed[index].clone();
        let number = self.confirmed + 1 + index as u64;
        self.unnumbered(
            epoch,
            PeerBody::Numbered { number, received: self.received, copy, from, message },
        )
    }

    fn confirm(&mut self, now: Time, number: u64) {
        if self.confirmed < number && number <= self.sent() {
            self.unconfirmed.drain(..(number - self.confirmed) as usize);
            self.confirmed = number;
            self.probe_at = (!self.unconfirmed.is_empty()).then(|| now + PROBE_INTERVAL);
        }
    }

    fn resend_after(&mut self, now: Time, number: u64, effects: &mut Vec<Effect>) {
        self.confirm(now, number);
        let is_echo = (self.last_resend)
            .is_some_and(|(after, at)| after == number && now.since(at) < RESEND_SPACING);
        if number == self.confirmed && !is_echo {
            self.last_resend = Some((number, now));
            effects.extend((0..self.unconfirmed.len()).map(|index| self.numbered(index)));
        }
    }
}

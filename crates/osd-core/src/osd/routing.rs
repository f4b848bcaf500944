//! Takes each message and completion to its PG, or holds it until its map has come.

use std::time::Duration;

use shoal_map::{Epoch, MapUpdate, PgId, Time};
use shoal_protocol::client::{ClientToOsd, OsdToClient, Outcome};
use shoal_protocol::peer::{PeerBody, PeerMessage};
use shoal_protocol::pg::{PgAction, PgActionError, Usage};
use shoal_store_model::{ReadError, ReadResult};

use super::Osd;
use super::boot::Life;
use crate::completion::Committed;
use crate::pg::{self, Host};
use crate::shared::{Admitted, Parked, Shared, Wait};
use crate::{AfterCommit, AfterRead, Effect, Notice, Rare, Session, Ticket};

/// Past this, early messages are dropped, and their links send them again.
const MAX_EARLY_MESSAGES: usize = 4096;
/// A client may name any epoch. Its request must not hold room for ever, nor run long after its
/// token was revoked. One that still waits sends it again.
const MAX_EARLY_WAIT: Duration = Duration::from_secs(5);
/// Maps go to a peer on the heartbeat connection, which must stay light.
const MAX_SHARED_INCREMENTS: usize = 16;

/// What was sent under a map that this OSD does not have yet.
#[derive(Debug, Default)]
pub(super) struct Early {
    messages: Vec<PeerMessage>,
    requests: Vec<Parked>,
}

impl Early {
    pub(super) fn expire(&mut self, now: Time, shared: &mut Shared) {
        self.requests.retain(|parked| parked.still_waits(now));
        let is_overdue = |it: &mut Parked| now.since(it.request.caller.arrived) > MAX_EARLY_WAIT;
        for parked in self.requests.extract_if(.., is_overdue) {
            shared.answer(parked.request.caller, Outcome::Busy);
        }
    }
}

impl Osd {
    pub(super) fn retry_early(&mut self, now: Time) {
        let Early { messages, requests } = std::mem::take(&mut self.early);
        messages.into_iter().for_each(|message| self.on_peer(now, message));
        let requests: Vec<Admitted> = requests.into_iter().map(|parked| parked.request).collect();
        requests.into_iter().for_each(|request| self.route_request(now, request));
    }

    pub(super) fn on_peer(&mut self, now: Time, message: PeerMessage) {
        if message.epoch > self.epoch() && !message.body.is_heartbeat() {
            if self.early.messages.len() < MAX_EARLY_MESSAGES {
                self.early.messages.push(message);
            }
            return;
        }
        let PeerMessage { from, to, epoch: sent_at, body } = message;
        let (Life::Running(running), Some(maps)) = (&mut self.life, &self.maps) else { return };
        if to != running.me || !running.is_current(from, &running.map) {
            return;
        }
        let (shared, epoch) = (&mut self.shared, running.map.epoch());
        let Some(link) = shared.links.to(to, from.osd, &running.map, &mut shared.effects) else {
            return;
        };
        match body {
            PeerBody::Ping => {
                shared.effects.push(link.unnumbered(epoch, PeerBody::Pong));
                if (maps.oldest().epoch()..epoch).contains(&sent_at) {
                    let increments = maps.increments_after(sent_at).take(MAX_SHARED_INCREMENTS);
                    let update = MapUpdate {
                        base: None,
                        increments: increments.cloned().collect(),
                        oldest: Epoch::ZERO,
                        latest: epoch,
                    };
                    shared.effects.push(link.unnumbered(epoch, PeerBody::Maps(update)));
                }
            }
            PeerBody::Maps(update) => {
                if update.reaches() > Some(epoch) {
                    shared.notify(Notice::Rare(Rare::MapFromPeer));
                    self.on_maps(now, MapUpdate { base: None, ..update });
                }
            }
            PeerBody::Pong => running.heartbeats.answered(from),
            body => {
                if let Some(letter) = link.receive(now, epoch, body, &mut shared.effects) {
                    running.deliver(now, from.osd, sent_at, letter, shared);
                }
            }
        }
    }

    pub(super) fn on_client(&mut self, now: Time, session: Session, message: ClientToOsd) {
        match message {
            ClientToOsd::Request(request) => {
                if let Some(request) = self.shared.admit(now, session, request) {
                    self.route_request(now, request);
                }
            }
            ClientToOsd::FetchMap => {
                let map = self.map().map(|map| OsdToClient::Map(map.clone()));
                self.shared.effects.extend(map.map(|map| Effect::Client(session, map)));
            }
        }
    }

    pub(super) fn on_committed(&mut self, now: Time, after: AfterCommit, usage: Usage) {
        if let Committed::Chunks { kind, amount, .. } = after.step {
            self.shared.pacer.received(amount);
            self.shared.notify(Notice::Recovered { kind, amount });
        }
        match &mut self.life {
            Life::Booting(copies) => {
                copies.entry(after.owner.copy).and_modify(|copy| copy.usage = usage);
            }
            Life::Running(running) => {
                running.with_copy(now, after.owner.copy, &mut self.shared, |pg, host| {
                    pg.on_committed(host, after, usage);
                });
            }
        }
    }

    pub(super) fn on_read(
        &mut self,
        now: Time,
        after: AfterRead,
        result: Result<ReadResult, ReadError>,
    ) {
        if let Life::Running(running) = &mut self.life {
            running.with_copy(now, after.owner.copy, &mut self.shared, |pg, host| {
                pg.on_read(host, after, result);
            });
        }
    }

    pub(super) fn on_operator(&mut self, now: Time, ticket: Ticket, pg: PgId, action: PgAction) {
        let act = |pg: &mut pg::Pg, host: Host<'_>| pg.on_operator(host, ticket, action);
        let found = match &mut self.life {
            Life::Running(running) => running.with_pg(now, pg, &mut self.shared, act),
            Life::Booting(_) => None,
        };
        if found.is_none() {
            self.shared.effects.push(Effect::Operator(ticket, Err(PgActionError::NotPrimary)));
        }
    }

    fn route_request(&mut self, now: Time, request: Admitted) {
        let epoch = self.epoch();
        if request.caller.epoch > epoch {
            return self.early.requests.extend(self.shared.park(request, Wait::Unknown));
        }
        match &mut self.life {
            Life::Running(running) if running.foremost(request.pg).is_some() => {
                running.with_pg(now, request.pg, &mut self.shared, |pg, host| {
                    pg.on_request(host, request);
                });
            }
            _ => self.shared.redirect(request.caller, epoch),
        }
    }
}

#[cfg(test)]
mod tests {
    use shoal_map::{Location, PoolId};
    use shoal_protocol::client::{Attempt, KeyRange, Op, Request};

    use super::*;
    use crate::{Event, OsdConfig};

    #[test]
    fn a_request_for_an_epoch_that_never_comes_is_turned_away() {
        let config = OsdConfig {
            uuid: Default::default(),
            id: None,
            nonce: 1,
            address: "osd:6800".into(),
            location: Location { zone: String::new(), host: "host".into() },
            seat: String::new(),
            capacity_bytes: 1 << 30,
            unix_ms: 1,
        };
        let mut osd = Osd::new(Time::ZERO, config, Vec::new());
        let request = Request {
            attempt: Attempt { client: 1, call: 1, number: 1 },
            epoch: Epoch(u64::MAX),
            pg: PgId { pool: PoolId(1), seed: 0 },
            patience: Duration::MAX,
            snapshot: None,
            op: Op::List(KeyRange { prefix: String::new(), after: None, limit: 1 }),
        };
        osd.handle(Time::ZERO, Event::Client(Session(1), ClientToOsd::Request(request)));
        assert!(osd.poll(Time::ZERO + MAX_EARLY_WAIT).is_empty());
        assert!(matches!(
            osd.poll(Time::ZERO + 2 * MAX_EARLY_WAIT)[..],
            [_, Effect::Client(_, OsdToClient::Reply { outcome: Outcome::Busy, .. })]
        ));
    }
}

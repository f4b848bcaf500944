//! Which maps one subscriber has been sent, and which come next.

use shoal_map::{Epoch, MapHistory, MapUpdate};

/// One for each connection, made anew by every `ToMonitor::Subscribe`. It counts on the
/// connection to deliver in order or to break.
#[derive(Clone, Debug)]
pub struct Subscription {
    sent: Epoch,
    every_epoch: bool,
    answered: bool,
}

impl Subscription {
    pub fn new(have: Epoch, every_epoch: bool) -> Self {
        Self { sent: have, every_epoch, answered: false }
    }

    /// Call this after subscribing and after each applied command, until it gives `None`. A
    /// backlog comes in bounded pieces, so the caller may wait for room between them.
    pub fn next_update(&mut self, history: &MapHistory) -> Option<MapUpdate> {
        if self.answered && self.sent >= history.latest().epoch() {
            return None;
        }
        let update = match self.every_epoch {
            true => history.update_since(self.sent),
            false => history.shortcut_since(self.sent),
        };
        self.answered = true;
        self.sent = update.reaches().unwrap_or(self.sent);
        Some(update)
    }

    /// An update with no maps in it, which shows that the monitor is alive.
    pub fn keepalive(history: &MapHistory) -> MapUpdate {
        history.update_since(history.latest().epoch())
    }
}

//! OSDs that have seen epochs which these monitors never made, as after a restore from an old
//! state. Their maps belong to another history, so they must not be marked up.

use std::collections::BTreeMap;
use std::time::Duration;

use shoal_map::{Epoch, OsdId, Time};
use shoal_protocol::monitor::Boot;
use uuid::Uuid;

use super::MAX_WAITING;

/// Health names one for this long after its last message.
const SHOWN_FOR: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct Ahead {
    /// The nonce of each refused boot. It stays refused when this history reaches its epoch.
    barred: BTreeMap<Uuid, u64>,
    heard: BTreeMap<String, (Time, Epoch)>,
}

impl Ahead {
    pub(super) fn bar(&mut self, now: Time, boot: &Boot) {
        if self.barred.len() == MAX_WAITING {
            self.barred.pop_first();
        }
        self.barred.insert(boot.uuid, boot.nonce);
        self.refuses(now, boot);
    }

    pub(super) fn refuses(&mut self, now: Time, boot: &Boot) -> bool {
        let is_barred = self.barred.get(&boot.uuid) == Some(&boot.nonce);
        if is_barred {
            let stranger = || format!("the OSD at {}", boot.address);
            self.hear(now, boot.id.as_ref().map_or_else(stranger, OsdId::to_string), boot.seen);
        }
        is_barred
    }

    pub(super) fn hear(&mut self, now: Time, who: String, seen: Epoch) {
        self.heard.retain(|_, (time, _)| now.since(*time) < SHOWN_FOR);
        if self.heard.len() < MAX_WAITING {
            self.heard.insert(who, (now, seen));
        }
    }

    pub(super) fn recent(&self, now: Time) -> Vec<(&str, Epoch)> {
        let recent = self.heard.iter().filter(|(_, (time, _))| now.since(*time) < SHOWN_FOR);
        recent.map(|(who, &(_, seen))| (who.as_str(), seen)).collect()
    }
}

//! The transitions between consecutive osdmaps.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use shoal_map::{Epoch, OsdId, PgId};
use shoal_protocol::api::OsdMapView;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Down(OsdId),
    Up(OsdId),
    Out(OsdId),
    In(OsdId),
    Joined { osd: OsdId, seat: String },
    Lost(OsdId),
    Purged(OsdId),
    TempSet(PgId),
    TempDropped(PgId),
}

/// Every epoch up to that of `map` has been read.
pub(crate) struct History {
    pub(crate) map: OsdMapView,
    /// Since the present fault began.
    pub(crate) transitions: Vec<Transition>,
}

#[derive(Clone, Debug)]
pub(crate) struct Transition {
    pub(crate) epoch: Epoch,
    /// When it was read, on the timeline's clock.
    pub(crate) seen: Duration,
    pub(crate) change: Change,
}

impl History {
    pub(crate) fn new(map: OsdMapView) -> Self {
        Self { map, transitions: Vec::new() }
    }

    /// Takes the next epoch, and says in words what it changed.
    pub(crate) fn push(&mut self, map: OsdMapView, seen: Duration) -> Option<String> {
        assert_eq!(map.epoch, self.map.epoch.next(), "no epoch is skipped");
        let (epoch, changes) = (map.epoch, changes(&self.map, &map));
        let account = (!changes.is_empty()).then(|| describe(&changes));
        let transitions = changes.into_iter().map(|change| Transition { epoch, seen, change });
        self.transitions.extend(transitions);
        self.map = map;
        account
    }

    pub(crate) fn first(&self, change: &Change) -> Option<&Transition> {
        self.transitions.iter().find(|transition| transition.change == *change)
    }
}

fn changes(old: &OsdMapView, new: &OsdMapView) -> Vec<Change> {
    let mut changes = Vec::new();
    for osd in &new.osds {
        let id = osd.id;
        let Some(before) = old.osds.iter().find(|before| before.id == id) else {
            changes.push(Change::Joined { osd: id, seat: osd.seat.clone() });
            continue;
        };
        // One epoch can hold both the end of a process and the boot of the next.
        let has_booted = before.up_from != osd.up_from;
        let possible = [
            (before.up && (has_booted || !osd.up), Change::Down(id)),
            (osd.up && has_booted, Change::Up(id)),
            (before.r#in && !osd.r#in, Change::Out(id)),
            (!before.r#in && osd.r#in, Change::In(id)),
            (!before.lost && osd.lost, Change::Lost(id)),
        ];
        changes.extend(possible.into_iter().filter_map(|(is_so, change)| is_so.then_some(change)));
    }
    let purged = old.osds.iter().filter(|before| new.osds.iter().all(|osd| osd.id != before.id));
    changes.extend(purged.map(|osd| Change::Purged(osd.id)));

    let remapped = |map: &OsdMapView| -> BTreeSet<PgId> {
        map.pg_temp.iter().filter_map(|temp| temp.pgid.parse().ok()).collect()
    };
    let (old, new) = (remapped(old), remapped(new));
    changes.extend(new.difference(&old).copied().map(Change::TempSet));
    changes.extend(old.difference(&new).copied().map(Change::TempDropped));
    changes
}

/// Counts the changes to `pg_temp`, of which an epoch may have thousands.
fn describe(changes: &[Change]) -> String {
    let (mut parts, mut set, mut dropped) = (Vec::new(), Vec::new(), Vec::new());
    for change in changes {
        match change {
            Change::TempSet(_) => set.push(change),
            Change::TempDropped(_) => dropped.push(change),
            _ => parts.push(change.to_string()),
        }
    }
    for group in [set, dropped] {
        match group.as_slice() {
            [] => {}
            [only] => parts.push(only.to_string()),
            [first, rest @ ..] => parts.push(format!("{first} and {} more", rest.len())),
        }
    }
    parts.join("; ")
}

impl fmt::Display for Change {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Down(osd) => write!(formatter, "{osd} down"),
            Self::Up(osd) => write!(formatter, "{osd} up"),
            Self::Out(osd) => write!(formatter, "{osd} out"),
            Self::In(osd) => write!(formatter, "{osd} in"),
            Self::Joined { osd, seat } => write!(formatter, "{osd} joins in the seat {seat}"),
            Self::Lost(osd) => write!(formatter, "{osd} lost"),
            Self::Purged(osd) => write!(formatter, "{osd} purged"),
            Self::TempSet(pg) => write!(formatter, "pg_temp set for {pg}"),
            Self::TempDropped(pg) => write!(formatter, "pg_temp dropped for {pg}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use shoal_protocol::api::PgTempView;

    use super::*;
    use crate::fixtures::{map, osd};

    #[test]
    fn each_epoch_gives_what_it_changed() {
        let mut history = History::new(map());
        let mut step = |change: &dyn Fn(&mut OsdMapView)| {
            let mut map = history.map.clone();
            map.epoch = map.epoch.next();
            change(&mut map);
            history.push(map, Duration::ZERO).unwrap_or_default()
        };
        let temp = |pgid: &str| PgTempView { pgid: pgid.into(), osds: Default::default() };
        assert_eq!(step(&|map| map.osds[0].up_thru = map.epoch), "");
        assert_eq!(step(&|map| map.osds[0].up_from = map.epoch), "osd.0 down; osd.0 up");
        assert_eq!(step(&|map| map.osds[1].up = false), "osd.1 down");
        assert_eq!(step(&|map| map.osds.push(osd(4, 1))), "osd.4 joins in the seat shoal-osd-1");
        assert_eq!(step(&|map| map.osds[1].r#in = false), "osd.1 out");
        assert_eq!(step(&|map| map.osds[1].r#in = true), "osd.1 in");
        assert_eq!(step(&|map| map.osds[1].lost = true), "osd.1 lost");
        assert_eq!(step(&|map| drop(map.osds.remove(1))), "osd.1 purged");
        let account = step(&|map| map.pg_temp = ["1.0", "1.a"].map(temp).into());
        assert_eq!(account, "pg_temp set for 1.0 and 1 more");
        assert_eq!(step(&|map| map.pg_temp.truncate(1)), "pg_temp dropped for 1.a");
    }
}

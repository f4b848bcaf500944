//! Says in words how one osdmap differs from the one before.

use console::style;
use shoal_protocol::api::OsdMapView;

use crate::output::{count, list, osd_set};

/// Whether the maps differ in no more than their `up_thru`s.
pub(super) fn is_routine(old: &OsdMapView, new: &OsdMapView) -> bool {
    let states = |map: &OsdMapView| -> Vec<_> {
        map.osds.iter().map(|osd| (osd.up, osd.r#in, osd.up_from)).collect()
    };
    states(old) == states(new) && old.pg_temp == new.pg_temp
}

/// `note` is a change that the maps do not show.
pub(super) fn describe(old: &OsdMapView, new: &OsdMapView, note: Option<String>) -> String {
    let (mut changes, mut confirmed) = (Vec::from_iter(note), Vec::new());
    for (before, osd) in old.osds.iter().zip(&new.osds) {
        if (before.up, before.up_from) != (osd.up, osd.up_from) {
            let change = if osd.up { style("up").green() } else { style("down").red() };
            changes.push(format!("{} is {}", osd.id, change.bold()));
        }
        if before.r#in != osd.r#in {
            let change = if osd.r#in { style("in").green() } else { style("out").red() };
            changes.push(format!("{} is {}", osd.id, change.bold()));
        }
        if before.up_thru != osd.up_thru {
            confirmed.push(osd.id);
        }
    }

    let added: Vec<_> = new.pg_temp.iter().filter(|temp| !old.pg_temp.contains(temp)).collect();
    if let [first, rest @ ..] = added.as_slice() {
        let others = if rest.is_empty() {
            String::new()
        } else {
            format!(", and for {}", count(rest.len(), "more PG"))
        };
        changes.push(format!("pg_temp {} for {}{others}", osd_set(&first.osds), first.pgid));
    }
    let is_kept = |pgid: &&String| new.pg_temp.iter().any(|temp| temp.pgid == **pgid);
    let dropped: Vec<_> =
        old.pg_temp.iter().map(|temp| &temp.pgid).filter(|pgid| !is_kept(pgid)).collect();
    if !dropped.is_empty() {
        changes.push(format!("pg_temp dropped for {}", list(dropped)));
    }
    if !confirmed.is_empty() {
        changes.push(style(format!("up_thru raised for {}", list(confirmed))).dim().to_string());
    }
    if changes.is_empty() { "no change to OSDs or PGs".to_owned() } else { changes.join("; ") }
}

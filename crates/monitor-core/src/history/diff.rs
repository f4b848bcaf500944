//! How two osdmaps differ.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use shoal_map::OsdMap;
use shoal_protocol::api::{Difference, OsdMapDiff, PgMove};

use crate::views;

pub fn diff(from: &OsdMap, to: &OsdMap) -> OsdMapDiff {
    let (old, new) = (subjects(from), subjects(to));
    let mut changes = Vec::new();
    for key in BTreeSet::from_iter(old.keys().chain(new.keys())) {
        let mut add = |field: &str, from: Option<&Value>, to: Option<&Value>| {
            let (subject, field) = (key.2.clone(), field.to_owned());
            let difference = Difference { subject, field, from: from.map(text), to: to.map(text) };
            changes.extend((from != to).then_some(difference));
        };
        match (old.get(key), new.get(key)) {
            (Some(Value::Object(old)), Some(Value::Object(new))) => {
                old.iter().for_each(|(field, value)| add(field, Some(value), new.get(field)));
            }
            (old, new) => add("", old, new),
        }
    }
    let moved = |pg| {
        let (old, new) = (from.sets(pg), to.sets(pg));
        (old != new).then(|| PgMove {
            pgid: pg.to_string(),
            up_from: old.up,
            up_to: new.up,
            acting_from: old.acting,
            acting_to: new.acting,
        })
    };
    let pgs = from.pgs().filter(|&pg| to.pool_of(pg).is_some()).filter_map(moved).collect();
    OsdMapDiff { from: from.epoch(), to: to.epoch(), changes, pgs }
}

/// Everything that the API shows of a map, by kind, number and name. Going through the views means
/// that a field added to one is compared too.
fn subjects(map: &OsdMap) -> BTreeMap<(u8, u64, String), Value> {
    let mut subjects = BTreeMap::new();
    let mut add = |kind, number: u64, name, value: serde_json::Result<Value>| {
        subjects.insert((kind, number, name), value.expect("a view is plain data"));
    };
    for osd in map.osds() {
        add(0, osd.id.0.into(), osd.id.to_string(), serde_json::to_value(views::osd(osd)));
    }
    for pool in map.pools() {
        add(
            1,
            pool.id.0.into(),
            format!("pool {}", pool.name),
            serde_json::to_value(views::pool(pool)),
        );
    }
    for flag in map.flags() {
        add(2, 0, format!("flag {flag}"), Ok("set".into()));
    }
    for (name, value) in views::config(map) {
        add(3, 0, format!("option {name}"), Ok(value.into()));
    }
    for (kind, name, table) in [(4, "pg_upmap", map.pg_upmap()), (5, "pg_temp", map.pg_temp())] {
        for (pg, osds) in table {
            let number = u64::from(pg.pool.0) << 32 | u64::from(pg.seed);
            add(kind, number, format!("{name} {pg}"), serde_json::to_value(osds));
        }
    }
    subjects
}

fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Object(fields) => {
            let shown = ["host", "up", "in", "size", "min_size", "pg_num"].into_iter();
            let pairs =
                shown.filter_map(|name| Some(format!("{name} {}", text(fields.get(name)?))));
            pairs.collect::<Vec<_>>().join(", ")
        }
        other => other.to_string(),
    }
}

//! The JSON forms of the map, and of the requests that change it.

use std::collections::BTreeMap;

use serde_json::{Number, Value};
use shoal_map::{ObjectHash, OptionError, OptionSpec, Osd, OsdMap, OsdSet, PgId, Pool};
use shoal_protocol::api::{
    Config, Located, OsdMapView, OsdView, PgTempView, PoolSettings, PoolView,
};
use shoal_protocol::object::ObjectName;

use crate::RequestError;

pub fn osdmap(map: &OsdMap) -> OsdMapView {
    let table = |table: &BTreeMap<PgId, OsdSet>| {
        table
            .iter()
            .map(|(pg, osds)| PgTempView { pgid: pg.to_string(), osds: osds.clone() })
            .collect()
    };
    OsdMapView {
        cluster: map.cluster(),
        epoch: map.epoch(),
        flags: map.flags().iter().copied().collect(),
        osds: map.osds().map(osd).collect(),
        pools: map.pools().map(pool).collect(),
        pg_temp: table(map.pg_temp()),
        pg_upmap: table(map.pg_upmap()),
    }
}

pub fn pool(pool: &Pool) -> PoolView {
    let Pool { id, name, size, min_size, pg_num, recovery_priority, erasure, snapshots, .. } =
        pool.clone();
    PoolView { id, name, size, min_size, pg_num, recovery_priority, erasure, snapshots }
}

pub fn find_pool<'a>(map: &'a OsdMap, name: &str) -> Result<&'a Pool, RequestError> {
    Pool::validate_name(name).map_err(RequestError::invalid)?;
    map.pool_by_name(name).ok_or_else(|| RequestError::NoSuchPool(name.to_owned()))
}

pub fn locate(map: &OsdMap, pool: &str, object: &str) -> Result<Located, RequestError> {
    ObjectName::new(object).map_err(RequestError::invalid)?;
    let pg = find_pool(map, pool)?.pg_of(ObjectHash::of(object));
    let sets = map.sets(pg);
    Ok(Located { pgid: pg.to_string(), up: sets.up, acting: sets.acting })
}

pub fn config(map: &OsdMap) -> Config {
    let entry = |spec: &OptionSpec| {
        let value = map.options().get(spec);
        let fraction = Number::from_f64(value).filter(|_| value.fract() != 0.0);
        (spec.name.to_owned(), fraction.unwrap_or_else(|| (value as u64).into()))
    };
    OptionSpec::ALL.iter().map(entry).collect()
}

/// Reads the body of `PUT /v1/pools/{name}`.
pub fn pool_settings(body: Value) -> Result<PoolSettings, RequestError> {
    let settings = match &body {
        Value::Object(_) => serde_json::from_value(body).map_err(|error| error.to_string()),
        _ => Err("this is not an object".to_owned()),
    };
    settings.map_err(|cause| {
        let example =
            r#"{"size": 3, "min_size": 2, "pg_num": 32} or {"erasure": {"k": 4, "m": 2}}"#;
        RequestError::Invalid(format!("the body must be JSON such as {example}: {cause:.200}"))
    })
}

/// Reads the body of `PUT /v1/config/{option}`.
pub fn option_value(name: &str, body: &Value) -> Result<f64, RequestError> {
    let spec = OptionSpec::find(name).map_err(RequestError::invalid)?;
    let value = body.as_f64().ok_or_else(|| {
        RequestError::Invalid(format!("{}, as a bare JSON number", OptionError::BadValue(spec)))
    })?;
    spec.encode(value).map_err(RequestError::invalid)?;
    Ok(value)
}

pub(crate) fn osd(osd: &Osd) -> OsdView {
    OsdView {
        id: osd.id,
        uuid: osd.uuid,
        address: osd.address.clone(),
        host: osd.location.host.clone(),
        zone: osd.location.zone.clone(),
        seat: osd.seat.clone(),
        weight: osd.weight,
        reweight: f64::from(osd.reweight) / f64::from(Osd::FULL_REWEIGHT),
        lost: osd.is_lost,
        up: osd.is_up,
        r#in: osd.is_in,
        up_from: osd.up_from,
        up_thru: osd.up_thru,
        down_at: osd.down_at,
    }
}

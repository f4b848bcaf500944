//! The values that flags and arguments take.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytesize::ByteSize;
use shoal_gateway::DeclaredBucket;
use shoal_map::{Erasure, Pool, PoolError, Snapshot};
use shoal_protocol::object::{BadNameLength, ObjectName};

pub(crate) const MONITOR_PORT: u16 = 6789;
pub(crate) const OSD_PORT: u16 = 6800;
pub(crate) const GATEWAY_PORT: u16 = 7480;

pub(crate) fn monitor_address(text: &str) -> Result<String, String> {
    address(text, MONITOR_PORT)
}

pub(crate) fn osd_address(text: &str) -> Result<String, String> {
    address(text, OSD_PORT)
}

pub(crate) fn gateway_address(text: &str) -> Result<String, String> {
    address(text, GATEWAY_PORT)
}

pub(crate) fn bucket_name(text: &str) -> anyhow::Result<String> {
    shoal_gateway::validate_bucket_name(text).map(|()| text.to_owned())
}

pub(crate) fn declared_bucket(text: &str) -> anyhow::Result<DeclaredBucket> {
    let (name, pool) = text.split_once('=').map_or((text, None), |(name, pool)| (name, Some(pool)));
    Ok(DeclaredBucket { name: bucket_name(name)?, data_pool: pool.map(pool_name).transpose()? })
}

pub(crate) fn size(text: &str) -> Result<u64, String> {
    let size = text.parse::<ByteSize>().map(|size| size.as_u64());
    // The parser saturates.
    size.ok()
        .filter(|&bytes| bytes < u64::MAX)
        .ok_or_else(|| "expected a size such as 4096, 4KiB or 10GiB".to_owned())
}

/// An OSD's weight is in MiB, and one of no weight would hold nothing.
pub(crate) fn capacity(text: &str) -> Result<u64, String> {
    let enough = Some(size(text)?).filter(|&bytes| bytes >= 1 << 20);
    enough.ok_or_else(|| "expected at least 1MiB; give a unit, as in 10GiB".to_owned())
}

/// A bare number is of seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = || Duration::try_from_secs_f64(text.parse().ok()?).ok();
    let duration = humantime::parse_duration(text).ok().or_else(seconds);
    duration.ok_or("expected a time such as 90s or 10m")
}

pub(crate) fn weight(text: &str) -> Result<f64, &'static str> {
    let weight = text.parse().ok().filter(|weight| (0.0..=1.0).contains(weight));
    weight.ok_or("expected a number from 0 to 1")
}

pub(crate) fn pool_name(text: &str) -> Result<String, PoolError> {
    Pool::validate_name(text).map(|()| text.to_owned())
}

pub(crate) fn snapshot_name(text: &str) -> Result<String, PoolError> {
    Snapshot::validate_name(text).map(|()| text.to_owned())
}

pub(crate) fn erasure(text: &str) -> Result<Erasure, &'static str> {
    let erasure = text
        .split_once('+')
        .and_then(|(k, m)| Some(Erasure { k: k.trim().parse().ok()?, m: m.trim().parse().ok()? }));
    erasure.ok_or("expected the numbers of data and parity shards, such as 4+2")
}

pub(crate) fn object_name(text: &str) -> Result<String, BadNameLength> {
    ObjectName::new(text).map(|_| text.to_owned())
}

pub(crate) fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

fn address(text: &str, default_port: u16) -> Result<String, String> {
    let text = text.trim();
    if let Ok(address) = text.parse::<SocketAddr>() {
        return Ok(address.to_string());
    }
    if let Ok(ip) = text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
        return Ok(SocketAddr::new(ip, default_port).to_string());
    }
    let (host, port) = match text.split_once(':') {
        Some((host, port)) => (host, port.parse().ok()),
        None => (text, Some(default_port)),
    };
    // A bare number is a port that has lost its host, and would resolve to some other machine.
    let is_name = host.contains(|c: char| c.is_ascii_alphabetic())
        && host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    match port {
        Some(port) if is_name => Ok(format!("{host}:{port}")),
        _ => Err(format!("expected HOST or HOST:PORT, such as 127.0.0.1:{default_port}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_get_the_default_port() {
        for (text, expected) in [
            ("127.0.0.1", "127.0.0.1:6800"),
            (" 127.0.0.1:1", "127.0.0.1:1"),
            ("::1", "[::1]:6800"),
            ("[::1]", "[::1]:6800"),
            ("[::1]:7", "[::1]:7"),
            ("osd-0.shoal", "osd-0.shoal:6800"),
        ] {
            assert_eq!(osd_address(text).as_deref(), Ok(expected));
        }
        for text in ["", ":1", "6800", "a:", "a:65536", "http://a:1", "a/b", "a@b:1"] {
            assert!(osd_address(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_take_units_or_are_seconds() {
        assert_eq!(["90", "1m 30s"].map(duration), [Ok(Duration::from_secs(90)); 2]);
        for text in ["", "-1", "soon", "inf", "NaN"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_take_units() {
        assert_eq!(size("10GiB"), Ok(10 << 30));
        assert_eq!(size("1.5 KiB"), Ok(1536));
        assert_eq!(size("7"), Ok(7));
        for text in ["", "-1", "ten", "1XB", "99999999999PiB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}

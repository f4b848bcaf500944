//! What the text of an address says, with no look-up.

use std::net::IpAddr;

/// Of `host`, `host:port` or `[host]:port`.
pub(crate) fn host_of(address: &str) -> &str {
    let split = address.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = split.map_or(address, |(host, _)| host);
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host)
}

pub(crate) fn is_loopback(address: &str) -> bool {
    host_of(address).eq_ignore_ascii_case("localhost")
        || ip_of(address).is_some_and(|ip| ip.is_loopback())
}

pub(crate) fn is_unspecified(address: &str) -> bool {
    ip_of(address).is_some_and(|ip| ip.is_unspecified())
}

fn ip_of(address: &str) -> Option<IpAddr> {
    Some(host_of(address).parse::<IpAddr>().ok()?.to_canonical())
}

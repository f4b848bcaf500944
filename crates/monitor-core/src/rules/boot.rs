//! Who may join, and under which id.

use shoal_map::{Change, DownReason, Flag, OsdId, OsdMap};
use shoal_protocol::monitor::Boot;

use crate::{Cluster, RequestError};

const MAX_OSDS: usize = 10_000;
/// The longest DNS name.
const MAX_NAME_BYTES: usize = 253;

pub(super) fn judge(
    cluster: &Cluster,
    map: &OsdMap,
    boot: &Boot,
) -> Result<Vec<Change>, RequestError> {
    check_text(boot)?;
    let known = map.osd_by_uuid(boot.uuid);
    if boot.seen > cluster.map().epoch() {
        return Err(RequestError::AheadOfMonitors);
    }
    let osd = identify(cluster, map, boot)?;
    // Even under `noup`, since that is when the operator waits for every OSD to show itself.
    let mut changes = Vec::from_iter(map.widening_for(boot.id, boot.highest_pool));
    if known.is_none() && map.osds().count() >= MAX_OSDS {
        return Err(RequestError::Invalid(format!(
            "a cluster holds at most {MAX_OSDS} OSDs; add this one to another cluster"
        )));
    }
    let is_old = known.is_some_and(|osd| {
        boot.seen < osd.up_from.max(osd.down_at) || boot.nonce == osd.boot_nonce
    });
    // One that joined in lost epochs may hold writes, so PGs must learn of it before they start.
    let is_forgotten = known.is_none() && boot.id.is_some();
    let stays_down = map.has_flag(Flag::NoUp);
    // One that has yet to leave the lost history may still learn an id from it.
    let may_learn_id = boot.id.is_none() && map.has_gap_after(boot.seen);
    if is_old || may_learn_id || stays_down && !is_forgotten {
        return Ok(changes);
    }

    // Two processes cannot listen at one address, so whoever had it before is dead.
    let displaced = (map.osds())
        .filter(|other| other.is_up && other.id != osd && other.address == boot.address)
        .filter(|_| !map.has_flag(Flag::NoDown))
        .map(|other| Change::Down { osd: other.id, reason: DownReason::RefusedConnections });
    changes.extend(displaced);
    changes.push(Change::Boot {
        osd,
        uuid: boot.uuid,
        nonce: boot.nonce,
        address: boot.address.clone(),
        location: boot.location.clone(),
        seat: boot.seat.clone(),
        weight: (boot.capacity_bytes >> 20).max(1),
    });
    changes.extend(stays_down.then_some(Change::Down { osd, reason: DownReason::Operator }));
    if known.is_none_or(|osd| osd.auto_out) && !map.has_flag(Flag::NoIn) {
        changes.push(Change::In { osd });
    }
    Ok(changes)
}

fn identify(cluster: &Cluster, map: &OsdMap, boot: &Boot) -> Result<OsdId, RequestError> {
    let refusal = |cause: String| {
        let cure = "start the OSD with an empty data folder to join as a new one";
        Err(RequestError::Invalid(format!("{cause}; {cure}")))
    };
    if let Some(id) = cluster.purged(boot.id, boot.uuid) {
        return refusal(format!("this data folder is that of {id}, which has been purged"));
    }
    let is_lost_id =
        |id| map.may_have_forgotten_osd(id) || map.widening_for(Some(id), None).is_some();
    match (map.osd_by_uuid(boot.uuid), boot.id) {
        (Some(known), claimed) if claimed.is_none_or(|id| id == known.id) => Ok(known.id),
        (None, Some(id)) if is_lost_id(id) && map.osd(id).is_none() => Ok(id),
        (_, Some(id)) => refusal(format!(
            "this data folder says that it is {id}, but the cluster has no {id} with the uuid {}",
            boot.uuid
        )),
        (_, None) => Ok(map.next_osd_id()),
    }
}

/// This text ends up in URLs, logs and terminals, and in every map from now on.
pub(crate) fn check_text(boot: &Boot) -> Result<(), RequestError> {
    let (host, zone) = (&boot.location.host, &boot.location.zone);
    for (flag, name, may_be_empty) in
        [("--host", host, false), ("--zone", zone, true), ("--seat", &boot.seat, true)]
    {
        if !(is_name(name, "-_.:/") || may_be_empty && name.is_empty()) {
            return Err(RequestError::Invalid(format!(
                "{flag} must be 1 to {MAX_NAME_BYTES} letters, digits or any of - _ . : /"
            )));
        }
    }
    let is_address = boot.address.rsplit_once(':').is_some_and(|(host, port)| {
        is_name(host, "-_.:[]") && port.len() <= 5 && port.parse().is_ok_and(|port: u16| port > 0)
    });
    if !is_address {
        return Err(RequestError::invalid(
            "the OSD's address must be HOST:PORT, with a port from 1 to 65535; correct --advertise",
        ));
    }
    Ok(())
}

fn is_name(text: &str, punctuation: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&text.len())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

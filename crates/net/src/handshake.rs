//! What the two ends of a connection tell each other first, as HTTP headers.

use std::str::FromStr;

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderValue, StatusCode};
use shoal_map::ClusterId;
use shoal_protocol::PROTOCOL_VERSION;
use uuid::Uuid;

use crate::http::ApiError;

/// The route at which a daemon takes peer connections, by `GET`.
pub const PEER_PATH: &str = "/v1/peer";

pub(crate) const WRONG_VERSION: &str = "wrong_version";
pub(crate) const WRONG_CLUSTER: &str = "wrong_cluster";
pub(crate) const WRONG_DAEMON: &str = "wrong_daemon";
pub(crate) const UNNAMED: &str = "unnamed_listener";

const PROTOCOL: &str = "shoal";
pub(crate) const VERSION_HEADER: &str = "shoal-protocol-version";
const LANE_HEADER: &str = "shoal-lane";
const CLUSTER_HEADER: &str = "shoal-cluster";
const DAEMON_HEADER: &str = "shoal-daemon";

const MIB: usize = 1 << 20;

/// What a connection is for, which fixes its messages and its limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// From an OSD or a client to a monitor.
    Monitor,
    /// Between monitors.
    Raft,
    /// From a client to an OSD.
    Client,
    /// Between OSDs, for data.
    Peer,
    /// Between OSDs, for what must never queue behind data.
    Heartbeat,
}

/// What the caller wants. It is refused if the listener is known to be anything else.
///
/// On the lanes between daemons, a listener that has a cluster requires both names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    pub lane: Lane,
    pub cluster: Option<ClusterId>,
    pub target: Option<Uuid>,
}

/// What the listener is. It has no cluster until it has joined one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub cluster: Option<ClusterId>,
    pub uuid: Uuid,
}

/// Whom a caller wants, as far as it knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Addressee {
    pub(crate) cluster: Option<ClusterId>,
    pub(crate) daemon: Option<Uuid>,
}

impl Lane {
    const ALL: [Self; 5] = [Self::Monitor, Self::Raft, Self::Client, Self::Peer, Self::Heartbeat];

    /// The largest message, in bytes.
    pub fn frame_limit(self) -> usize {
        match self {
            // A whole map, or a report on every PG of one OSD.
            Self::Monitor | Self::Heartbeat => 32 * MIB,
            // A whole object with its attributes and a batch of omap entries.
            Self::Client => 72 * MIB,
            // The same, or a PG's log with its missing set, or a snapshot of the monitors' state.
            Self::Peer | Self::Raft => 128 * MIB,
        }
    }

    /// The most that a listener decodes of one message, apart from its attachments. A list takes
    /// many times more memory once decoded, and any token may call on the first two lanes.
    pub(crate) fn request_body_limit(self) -> usize {
        match self {
            // A batch of small omap entries, with attributes and conditions.
            Self::Client => 5 * MIB,
            // A report on every PG that a cluster can have.
            Self::Monitor => 10 * MIB,
            Self::Peer | Self::Heartbeat | Self::Raft => self.frame_limit(),
        }
    }

    /// The bytes that may wait to be written before the connection is given up.
    pub(crate) fn queue_limit(self) -> usize {
        match self {
            Self::Monitor | Self::Heartbeat => 128 * MIB,
            Self::Client | Self::Peer | Self::Raft => 1024 * MIB,
        }
    }

    pub(crate) fn is_between_daemons(self) -> bool {
        matches!(self, Self::Raft | Self::Peer | Self::Heartbeat)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Monitor => "monitor",
            Self::Raft => "raft",
            Self::Client => "client",
            Self::Peer => "peer",
            Self::Heartbeat => "heartbeat",
        }
    }
}

impl Hello {
    pub(crate) fn addressee(self) -> Addressee {
        Addressee { cluster: self.cluster, daemon: self.target }
    }

    pub(crate) fn to_headers(self) -> HeaderMap {
        let mut headers = headers_naming(self.cluster, self.target);
        headers.insert(LANE_HEADER, HeaderValue::from_static(self.lane.name()));
        headers
    }

    pub(crate) fn from_headers(headers: &HeaderMap) -> Result<Self, ApiError> {
        let (cluster, target) = named_in(headers)?;
        let name = parsed::<String>(headers, LANE_HEADER)?;
        let lane = Lane::ALL.into_iter().find(|lane| name.as_deref() == Some(lane.name()));
        Ok(Self { lane: lane.ok_or_else(|| malformed(LANE_HEADER))?, cluster, target })
    }

    pub(crate) fn check(self, listener: Identity) -> Result<(), ApiError> {
        if let Some(target) = self.target.filter(|&target| target != listener.uuid) {
            let message = format!("daemon {} listens there, not {target}", listener.uuid);
            return Err(ApiError::conflict(WRONG_DAEMON, message));
        }
        let is_between_daemons = self.lane.is_between_daemons();
        match (self.cluster, listener.cluster) {
            (Some(wanted), Some(found)) if wanted != found => Err(ApiError::conflict(
                WRONG_CLUSTER,
                format!(
                    "the listener belongs to cluster {found} and the caller to cluster {wanted}; \
                     check the addresses and the data folder"
                ),
            )),
            (wanted, Some(_)) if is_between_daemons && wanted.and(self.target).is_none() => {
                let message = format!(
                    "a {} connection must name the cluster and the daemon that it is for",
                    self.lane.name()
                );
                Err(ApiError::new(StatusCode::UPGRADE_REQUIRED, UNNAMED, message))
            }
            _ => Ok(()),
        }
    }
}

impl Addressee {
    /// All that a caller who has proved nothing is told.
    pub(crate) const ELSEWHERE: &str = "another daemon, or one of another cluster, listens there";

    pub(crate) fn in_headers(headers: &HeaderMap) -> Self {
        let (cluster, daemon) = named_in(headers).unwrap_or_default();
        Self { cluster, daemon }
    }

    pub(crate) fn may_be(self, listener: Identity) -> bool {
        self.daemon.is_none_or(|daemon| daemon == listener.uuid)
            && self.cluster.zip(listener.cluster).is_none_or(|(wanted, found)| wanted == found)
    }
}

impl Identity {
    pub(crate) fn to_headers(self) -> HeaderMap {
        headers_naming(self.cluster, Some(self.uuid))
    }

    pub(crate) fn from_headers(headers: &HeaderMap) -> Result<Self, ApiError> {
        let (cluster, uuid) = named_in(headers)?;
        Ok(Self { cluster, uuid: uuid.ok_or_else(|| malformed(DAEMON_HEADER))? })
    }
}

fn headers_naming(cluster: Option<ClusterId>, daemon: Option<Uuid>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static(PROTOCOL));
    headers.insert(VERSION_HEADER, PROTOCOL_VERSION.into());
    for (name, id) in [(CLUSTER_HEADER, cluster.map(|id| id.0)), (DAEMON_HEADER, daemon)] {
        if let Some(id) = id {
            headers.insert(name, id.to_string().try_into().expect("a UUID is plain ASCII"));
        }
    }
    headers
}

/// The version comes first, since another one may mean anything by the other headers.
fn named_in(headers: &HeaderMap) -> Result<(Option<ClusterId>, Option<Uuid>), ApiError> {
    if headers.get(UPGRADE).is_none_or(|protocol| protocol != PROTOCOL) {
        return Err(malformed(UPGRADE.as_str()));
    }
    let version: u16 = parsed(headers, VERSION_HEADER)?.ok_or_else(|| malformed(VERSION_HEADER))?;
    if version != PROTOCOL_VERSION {
        let message = format!(
            "protocol versions {version} and {PROTOCOL_VERSION} cannot talk; run the same release \
             of Shoal at both ends"
        );
        return Err(ApiError::conflict(WRONG_VERSION, message));
    }
    Ok((parsed(headers, CLUSTER_HEADER)?.map(ClusterId), parsed(headers, DAEMON_HEADER)?))
}

fn parsed<T: FromStr>(headers: &HeaderMap, name: &str) -> Result<Option<T>, ApiError> {
    let parse = |value: &HeaderValue| value.to_str().ok()?.parse().ok();
    headers.get(name).map(|value| parse(value).ok_or_else(|| malformed(name))).transpose()
}

pub(crate) fn malformed(header: &str) -> ApiError {
    ApiError::bad_request(
        "bad_handshake",
        format!(
            "the {header} header is missing or malformed; only Shoal's own daemons and clients use {PEER_PATH}"
        ),
    )
}

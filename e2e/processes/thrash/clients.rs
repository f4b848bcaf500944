//! Sends a request by the Rust client or by HTTP, and gives the answer in one form.

use std::time::Duration;

use shoal_client::{Error, Pool};
use shoal_map::Version;
use shoal_protocol::api::ErrorBody;
use tokio::time::timeout;

use super::history::{Answer, Piece, Request};
use crate::harness::{Http, POOL};

/// Shorter than many faults, so that some outcomes are unknown.
pub(super) const OP_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ATTEMPTS: usize = 2;

pub(super) enum Client {
    Rust(Pool),
    /// Each attempt goes to any of these.
    Http(Vec<Http>),
}

impl Client {
    /// A write with a key is repeated if its outcome is unknown.
    pub(super) async fn send(&self, name: &str, request: Request, key: Option<&str>) -> Answer {
        for attempt in 0..key.map_or(1, |_| MAX_ATTEMPTS) {
            let answer = match self {
                Self::Rust(pool) => by_rust(pool, name, request, key).await,
                Self::Http(osds) => {
                    by_http(fastrand::choice(osds).unwrap(), name, request, key).await
                }
            };
            match answer {
                Answer::Unknown if request == Request::Read => return Answer::Unavailable,
                Answer::Unknown => {}
                Answer::Written(_) | Answer::Deleted => return answer,
                // A refusal of a repeat says nothing of an attempt that is still on its way.
                _ if attempt > 0 => {}
                _ => return answer,
            }
        }
        Answer::Unknown
    }
}

async fn by_rust(pool: &Pool, name: &str, request: Request, key: Option<&str>) -> Answer {
    macro_rules! keyed {
        ($write:expr) => {
            key.into_iter().fold($write, |write, key| write.idempotency_key(key)).await
        };
    }
    let written = |written: shoal_client::Written| Answer::Written(written.version);
    let result = match request {
        Request::Read => pool.get(name).await.map(|it| found(name, it.metadata.version, &it.data)),
        Request::Put(piece) => keyed!(pool.put(name, piece.bytes())).map(written),
        Request::PutIf(piece, None) => {
            keyed!(pool.put(name, piece.bytes()).if_absent()).map(written)
        }
        Request::PutIf(piece, Some(version)) => {
            keyed!(pool.put(name, piece.bytes()).if_version(version)).map(written)
        }
        Request::Append(piece) => keyed!(pool.append(name, piece.bytes())).map(written),
        Request::Delete => keyed!(pool.delete(name)).map(|_| Answer::Deleted),
    };
    result.unwrap_or_else(|error| match error {
        Error::NotFound => Answer::NotFound,
        Error::ConditionFailed { .. } => Answer::ConditionFailed,
        Error::Unavailable(_) => Answer::Unavailable,
        Error::OutcomeUnknown(_) => Answer::Unknown,
        _ => panic!("{request:?} of {name}: {error}"),
    })
}

async fn by_http(osd: &Http, name: &str, request: Request, key: Option<&str>) -> Answer {
    let (method, query, piece) = match request {
        Request::Read => ("GET", "", None),
        Request::Put(piece) | Request::PutIf(piece, _) => ("PUT", "", Some(piece)),
        Request::Append(piece) => ("PUT", "?append=true", Some(piece)),
        Request::Delete => ("DELETE", "", None),
    };
    let condition = match request {
        Request::PutIf(_, Some(version)) => Some(("If-Match", format!("\"{version}\""))),
        Request::PutIf(_, None) => Some(("If-None-Match", "*".to_owned())),
        _ => None,
    };
    let mut headers = Vec::from_iter(key.map(|key| ("Idempotency-Key", key)));
    headers.extend(condition.as_ref().map(|(header, value)| (*header, value.as_str())));
    let line = format!("{method} /v1/pools/{POOL}/objects/{name}{query}");
    let sent = osd.try_send(&line, &headers, piece.map(Piece::bytes).unwrap_or_default());
    let reply = match timeout(OP_TIMEOUT * 5 / 4, sent).await {
        Ok(Ok(reply)) => reply,
        Ok(Err(error)) if error.is_connect() => return Answer::Unavailable,
        _ => return Answer::Unknown,
    };
    let version = || reply.etag().trim_matches('"').parse().unwrap();
    match reply.status {
        200 if request == Request::Read => found(name, version(), &reply.body),
        200 => Answer::Written(version()),
        204 => Answer::Deleted,
        _ => match reply.json::<ErrorBody>().error.code.as_str() {
            "no_such_object" => Answer::NotFound,
            "condition_failed" => Answer::ConditionFailed,
            "unavailable" | "not_ready" | "busy" => Answer::Unavailable,
            "outcome_unknown" => Answer::Unknown,
            _ => panic!("{reply:?}"),
        },
    }
}

fn found(name: &str, version: Version, data: &[u8]) -> Answer {
    let pieces = Piece::parse(data).unwrap_or_else(|flaw| panic!("{name} at {version}: {flaw}"));
    Answer::Found(version, pieces)
}

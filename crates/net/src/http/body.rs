//! Reads request bodies without waiting for ever.

use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use http_body_util::BodyExt;
use shoal_protocol::object::MAX_OBJECT_BYTES;
use tokio::time::{Instant, timeout};

use super::ApiError;
use crate::socket::STALL_TIMEOUT;

/// A body that trickles in more slowly holds memory and a connection for too long.
const MIN_BYTES_PER_SECOND: f64 = 4096.0;
/// Enough that an upload just over the limit also gets to see its refusal.
const MAX_DISCARDED_BYTES: u64 = 2 * MAX_OBJECT_BYTES;

/// A request's body, which fails if it stops for 30 seconds or falls that far behind 4 KiB/s.
#[derive(Debug)]
pub struct BodyReader {
    body: Body,
    patience: Duration,
    has_ended: bool,
    has_stalled: bool,
}

impl BodyReader {
    pub fn new(body: Body) -> Self {
        Self { has_ended: body.is_end_stream(), body, patience: STALL_TIMEOUT, has_stalled: false }
    }

    /// Whether it failed by being too slow, rather than by being cut off.
    pub fn has_stalled(&self) -> bool {
        self.has_stalled
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// The next piece, or `None` once the whole body has come.
    pub async fn next(&mut self) -> Result<Option<Bytes>, ApiError> {
        while !self.has_ended {
            let since = Instant::now();
            let frame = match timeout(self.patience, self.body.frame()).await {
                Ok(None) => break,
                Ok(Some(Ok(frame))) => frame,
                failure @ (Ok(Some(Err(_))) | Err(_)) => {
                    self.has_stalled = failure.is_err();
                    self.has_ended = true;
                    return Err(ApiError::bad_request(
                        "incomplete_body",
                        "the body was cut off or stalled, and nothing changed; send it again",
                    ));
                }
            };
            if let Ok(data) = frame.into_data() {
                let earned = Duration::from_secs_f64(data.len() as f64 / MIN_BYTES_PER_SECOND);
                self.patience =
                    (self.patience.saturating_sub(since.elapsed()) + earned).min(STALL_TIMEOUT);
                return Ok(Some(data));
            }
        }
        self.has_ended = true;
        Ok(None)
    }

    /// Reads what is left and keeps none of it. To close a socket with data unread resets the
    /// connection, and the client may then never see why it was refused.
    pub async fn discard(mut self) {
        let mut discarded = 0;
        while discarded <= MAX_DISCARDED_BYTES
            && let Ok(Some(data)) = self.next().await
        {
            discarded += data.len() as u64;
        }
    }
}

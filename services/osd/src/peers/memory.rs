//! Looks for payloads that have gone bad in this OSD's memory.
//!
//! A peer hangs up on such a payload, and would at every resend, so the OSD must stop.

use std::sync::Arc;

use anyhow::anyhow;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use crate::inbox::{InboxSender, Input};

/// Requests that come during a check share the next one.
pub(super) async fn check_on_request(requests: Arc<Notify>, inbox: InboxSender) {
    loop {
        requests.notified().await;
        if let Err(error) = check().await {
            return inbox.finished(Input::Failed(error));
        }
    }
}

pub(super) async fn check() -> anyhow::Result<()> {
    match spawn_blocking(shoal_buffers::has_memory_gone_bad).await {
        Ok(true) => Err(anyhow!("data has changed in memory; check this machine's RAM")),
        // It is cancelled only at exit.
        Ok(false) | Err(_) => Ok(()),
    }
}

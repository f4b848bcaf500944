//! Tells what happens as it happens: all of it on stderr, and the milestones as Kubernetes Events.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use k8s_openapi::api::core::v1::{Event, ObjectReference};
use kube::api::PostParams;
use kube::{Api, Client};
use serde_json::json;
use tokio::time::{Instant, timeout};
use tokio_util::task::TaskTracker;

const SOURCE: &str = "shoal-chaos";
const MAX_EVENTS_IN_FLIGHT: usize = 32;
const MAX_EVENT_LETTERS: usize = 1000;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Timeline {
    started: Instant,
    subject: OnceLock<(Api<Event>, ObjectReference)>,
    sending: TaskTracker,
}

impl Timeline {
    pub(crate) fn start() -> Self {
        Self { started: Instant::now(), subject: OnceLock::new(), sending: TaskTracker::new() }
    }

    pub(crate) fn record_events(&self, client: &Client, subject: ObjectReference) {
        self.subject.get_or_init(|| (Api::default_namespaced(client.clone()), subject));
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub(crate) fn line(&self, topic: &str, text: impl Display) {
        print(self.started, topic, text);
    }

    pub(crate) fn milestone(&self, reason: &str, text: impl Display) {
        self.line("chaos", &text);
        self.event("Normal", reason, text);
    }

    /// In the background, since no experiment should wait for an Event or fail for want of one.
    pub(crate) fn event(&self, kind: &str, reason: &str, text: impl Display) {
        let has_room = self.sending.len() < MAX_EVENTS_IN_FLIGHT;
        let Some((events, subject)) = self.subject.get().filter(|_| has_room).cloned() else {
            return;
        };
        let (now, started) = (SystemTime::now(), self.started);
        // Timestamps have whole seconds, so the name keeps the order.
        let serial = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos();
        let now = humantime::format_rfc3339_seconds(now).to_string();
        let event = json!({
            "metadata": {"name": format!("{SOURCE}.{serial:x}")},
            "involvedObject": subject,
            "type": kind,
            "reason": reason,
            "message": text.to_string().chars().take(MAX_EVENT_LETTERS).collect::<String>(),
            "source": {"component": SOURCE},
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
        });
        let event = serde_json::from_value(event).expect("these are an Event's fields");
        self.sending.spawn(async move {
            if let Err(error) = events.create(&PostParams::default(), &event).await {
                print(started, "warning", format!("cannot record an Event: {error}"));
            }
        });
    }

    pub(crate) async fn flush(&self) {
        self.sending.close();
        let _ = timeout(FLUSH_TIMEOUT, self.sending.wait()).await;
    }
}

fn print(started: Instant, topic: &str, text: impl Display) {
    let text = text.to_string().replace(char::is_control, " ");
    let line = format!("{:7.1}s  {topic:<10} {text}\n", started.elapsed().as_secs_f64());
    // A closed stderr must not keep a run from undoing its changes.
    let _ = io::stderr().write_all(line.as_bytes());
}

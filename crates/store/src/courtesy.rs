//! Lets long work give way to clients' requests.
//!
//! The kernel would leave it a processor for milliseconds, at each of a request's many steps. A lower
//! priority could starve it instead, and writes wait when it falls behind.

use std::time::{Duration, Instant};

const STRETCH: Duration = Duration::from_micros(200);
/// So that most steps need no look at the clock.
const STEPS_PER_LOOK: u32 = 8;

pub(crate) struct Courtesy {
    since: Instant,
    steps: u32,
}

impl Courtesy {
    pub(crate) fn new() -> Self {
        Self { since: Instant::now(), steps: 0 }
    }

    /// Offers the processor to any thread that waits, if this one has had it for a while.
    pub(crate) fn step(&mut self) {
        self.steps = (self.steps + 1) % STEPS_PER_LOOK;
        if self.steps == 0 && self.since.elapsed() >= STRETCH {
            std::thread::yield_now();
            self.since = Instant::now();
        }
    }
}

//! Decides which thread takes the driver's next turn.
//!
//! As a rule it is a task that waits for the inbox and the core's timer. But to wake that task costs
//! more than to acknowledge a few commits, so the store's thread takes such a turn if nobody else is.

use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use shoal_daemon::now;
use shoal_map::Time;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use crate::driver::Driver;
use crate::inbox::InboxSender;
use crate::polling::stay_awake;

pub(crate) struct Seat {
    /// `None` before and after [`Self::run`].
    taken: Mutex<Option<Taken>>,
    inbox: InboxSender,
    runtime: Handle,
}

struct Taken {
    driver: Driver,
    /// The task takes a turn by then.
    alarm: Time,
    ending: Option<anyhow::Result<()>>,
}

/// The driver holds the store, whose thread holds the seat.
struct Leaving(Arc<Seat>);

impl Seat {
    pub(crate) fn new(inbox: InboxSender) -> Arc<Self> {
        Arc::new(Self { taken: Mutex::new(None), inbox, runtime: Handle::current() })
    }

    /// Ends once the core has stopped as it was asked to, or with the reason why it cannot go on.
    pub(crate) async fn run(self: Arc<Self>, driver: Driver) -> anyhow::Result<()> {
        *self.lock() = Some(Taken { driver, alarm: Time::ZERO, ending: None });
        let _leaving = Leaving(self.clone());
        let mut timer = pin!(sleep(Duration::ZERO));
        let mut polls_until = Time::ZERO;
        loop {
            tokio::select! {
                biased;
                () = self.inbox.wait() => {}
                () = &mut timer => {}
                () = stay_awake(polls_until) => {}
            }
            {
                let mut seat = self.lock();
                let taken = seat.as_mut().expect("only this task leaves");
                let deadline = taken.turn();
                if let Some(ending) = &mut taken.ending {
                    return std::mem::replace(ending, Ok(()));
                }
                polls_until = taken.driver.polls_until();
                // A timer that is early costs one empty turn, which is less than moving it each time.
                if deadline < taken.alarm || timer.is_elapsed() {
                    timer.as_mut().reset(Instant::now() + deadline.since(now()));
                    taken.alarm = deadline;
                }
            }
            if !self.inbox.is_empty() {
                // The tasks that write this turn's messages may be waiting for this very thread.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Takes a turn on this thread, or has the task take it.
    pub(crate) fn turn_here(&self) {
        let _runtime = self.runtime.enter();
        let is_done = self.taken.try_lock().is_ok_and(|mut seat| {
            seat.as_mut().is_some_and(|taken| taken.turn() >= taken.alarm && taken.ending.is_none())
        });
        if !is_done || !self.inbox.is_empty() {
            self.inbox.rouse();
        }
    }

    fn lock(&self) -> MutexGuard<'_, Option<Taken>> {
        self.taken.lock().expect("the core has broken an invariant on the store's thread")
    }
}

impl Taken {
    /// Returns when the next is due.
    fn turn(&mut self) -> Time {
        if self.ending.is_none() {
            self.ending = self.driver.turn().break_value();
        }
        self.driver.next_deadline()
    }
}

impl Drop for Leaving {
    fn drop(&mut self) {
        let _dropped_unlocked = self.0.taken.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

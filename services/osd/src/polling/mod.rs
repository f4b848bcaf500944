//! Decides when the driver polls for its next input instead of sleeping.
//!
//! A client that writes one object after another leaves the processors idle between the steps of each
//! write, and a virtual one takes tens of microseconds to wake. When writes overlap or are far
//! apart, or recovery writes here too, polling would only waste them.

mod trials;

use std::future::pending;
use std::time::Duration;

use shoal_daemon::now;
use shoal_map::Time;
use tokio::runtime::{Handle, RuntimeFlavor};

use self::trials::Trials;

/// A write is in step if it is alone, and comes within this many windows of the commit before it.
const GAP_WINDOWS: u32 = 4;
/// A write in step gains a point, and any other commit costs this many.
const PENALTY: u32 = 4;
const POLLING_SCORE: u32 = 16;
const MAX_SCORE: u32 = 2 * POLLING_SCORE;

pub(crate) struct Polling {
    is_allowed: bool,
    unfinished_commits: usize,
    last_commit: Time,
    score: u32,
    trials: Trials,
    until: Time,
}

impl Polling {
    pub(crate) fn new(is_allowed: bool) -> Self {
        let (last_commit, trials, until) = (Time::ZERO, Trials::default(), Time::ZERO);
        Self { is_allowed, unfinished_commits: 0, last_commit, score: 0, trials, until }
    }

    /// `window` is `osd_write_poll_time`.
    pub(crate) fn commit_started(&mut self, now: Time, is_write: bool, window: Duration) {
        let is_soon = now.since(self.last_commit) < window * GAP_WINDOWS;
        let is_in_step = is_write && is_soon && self.unfinished_commits == 0;
        self.score = match is_in_step {
            true => MAX_SCORE.min(self.score + 1),
            false => self.score.saturating_sub(PENALTY),
        };
        let is_serial = self.is_allowed && is_in_step && self.score >= POLLING_SCORE;
        if is_serial {
            self.trials.note(self.last_commit, now, window);
        }
        let polls = is_serial && self.trials.call_for_polling(now, window);
        self.until = if polls { now + window } else { Time::ZERO };
        self.unfinished_commits += 1;
        self.last_commit = now;
    }

    pub(crate) fn commits_finished(&mut self, count: usize) {
        self.unfinished_commits -= count;
    }

    pub(crate) fn until(&self) -> Time {
        self.until
    }
}

/// With more workers, another may be the one that waits for the sockets. Under a quota of processor
/// time, polling would spend it and have the whole OSD paused.
pub(crate) fn suits_this_process() -> bool {
    Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread && has_whole_processors()
}

/// Keeps this thread awake until then, behind any task or thread that has work. It never ends.
pub(crate) async fn stay_awake(until: Time) {
    while until > Time::ZERO && now() < until {
        tokio::task::yield_now().await;
        std::thread::yield_now();
    }
    pending().await
}

/// The standard library's count allows for a control group's quota, but is never under one.
#[cfg(target_os = "linux")]
fn has_whole_processors() -> bool {
    let usable = std::thread::available_parallelism().map_or(1, std::num::NonZero::get);
    usable > 1
        && rustix::thread::sched_getaffinity(None).is_ok_and(|set| set.count() as usize == usable)
}

#[cfg(not(target_os = "linux"))]
fn has_whole_processors() -> bool {
    false
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use std::task::{Context, Wake, Waker};

    use super::*;

    const WINDOW: Duration = Duration::from_millis(1);

    #[derive(Clone, Copy)]
    struct Load {
        gap: Duration,
        /// After a round that ended in polling.
        polled_gap: Duration,
        is_write: bool,
        at_once: usize,
        window: Duration,
    }

    const SERIAL: Load = Load {
        gap: Duration::from_micros(600),
        polled_gap: Duration::from_micros(400),
        is_write: true,
        at_once: 1,
        window: WINDOW,
    };

    /// It has most of a round before its first trial.
    fn between_trials(is_allowed: bool) -> Polling {
        Polling { last_commit: Time::ZERO + 16 * WINDOW, ..Polling::new(is_allowed) }
    }

    /// How many of these rounds end in polling.
    fn polled(polling: &mut Polling, load: Load, rounds: usize) -> usize {
        let mut round = || {
            let is_polling = polling.until() > polling.last_commit;
            let now = polling.last_commit + if is_polling { load.polled_gap } else { load.gap };
            (0..load.at_once).for_each(|_| polling.commit_started(now, load.is_write, load.window));
            polling.commits_finished(load.at_once);
            assert!(polling.until() <= now + load.window);
            polling.until() > now
        };
        (0..rounds).filter(|_| round()).count()
    }

    #[test]
    fn only_a_run_of_lone_and_prompt_writes_is_polled_for() {
        assert_eq!(polled(&mut between_trials(true), SERIAL, 100), 85);
        assert_eq!(polled(&mut between_trials(false), SERIAL, 1000), 0);
        for other in [
            Load { gap: 4 * WINDOW, polled_gap: 4 * WINDOW, ..SERIAL },
            Load { is_write: false, ..SERIAL },
            Load { at_once: 2, ..SERIAL },
            Load { window: Duration::ZERO, ..SERIAL },
        ] {
            let polling = &mut between_trials(true);
            polled(polling, SERIAL, 60);
            assert_eq!(polled(polling, other, 1), 0);
            assert_eq!(polled(polling, SERIAL, 10), 10, "one lapse is forgiven");
            assert_eq!(polled(polling, other, 12), 0);
            assert_eq!(polled(polling, SERIAL, 15), 0, "many are not");
        }
    }

    #[test]
    fn outside_its_trials_it_polls_only_while_that_clearly_helps() {
        let polling = &mut Polling::new(true);
        for (micros, helps) in [(400, true), (630, false), (530, true), (600, false), (550, false)]
        {
            let load = Load { polled_gap: Duration::from_micros(micros), ..SERIAL };
            polled(polling, load, 2000);
            let percent = polled(polling, load, 10_000) / 100;
            assert!(if helps { 92..96 } else { 4..8 }.contains(&percent), "{micros}: {percent}%");
        }
    }

    #[test]
    fn pauses_of_the_disk_do_not_sway_it() {
        let pause = Load { gap: 3 * WINDOW, polled_gap: 3 * WINDOW, ..SERIAL };
        for (micros, helps) in [(480, true), (600, false)] {
            let load = Load { polled_gap: Duration::from_micros(micros), ..SERIAL };
            let polling = &mut Polling::new(true);
            let mut polled_of_eight = || polled(polling, load, 7) + polled(polling, pause, 1);
            let percent = (0..1000).map(|_| polled_of_eight()).sum::<usize>() / 80;
            assert!(if helps { 90..96 } else { 4..10 }.contains(&percent), "{micros}: {percent}%");
        }
    }

    #[test]
    fn lone_writes_between_other_commits_are_not_polled_for() {
        let polling = &mut Polling::new(true);
        for _ in 0..100 {
            polled(polling, Load { is_write: false, ..SERIAL }, 1);
            assert_eq!(polled(polling, SERIAL, 4), 0);
        }
    }

    #[test]
    fn it_asks_to_be_polled_again_only_until_its_time() {
        struct Count(AtomicUsize);
        impl Wake for Count {
            fn wake(self: Arc<Self>) {
                self.0.fetch_add(1, Relaxed);
            }
        }
        let wakes = |until| {
            let count = Arc::new(Count(AtomicUsize::new(0)));
            let (waker, mut awake) = (Waker::from(count.clone()), pin!(stay_awake(until)));
            for _ in 0..3 {
                assert!(awake.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
            }
            count.0.load(Relaxed)
        };
        assert_eq!([Time::ZERO, now(), now() + Duration::from_secs(60)].map(wakes), [0, 0, 3]);
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn several_workers_never_poll() {
        assert!(!suits_this_process());
    }
}

//! A flush or a compaction, on a thread of its own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use crate::error::{Result, StoreError};

/// Has the committer look at its jobs.
pub(crate) type Waker = Arc<dyn Fn() + Send + Sync>;

/// To drop it waits for it, so that a closed store has no thread left in its folder.
pub(crate) struct Job<T> {
    thread: Option<JoinHandle<Result<T>>>,
    is_done: Arc<AtomicBool>,
}

impl<T: Send + 'static> Job<T> {
    pub(crate) fn start(
        name: &str,
        waker: &Waker,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<Self> {
        let is_done = Arc::<AtomicBool>::default();
        let (done, wake) = (is_done.clone(), waker.clone());
        let run = move || {
            let result = catch_unwind(AssertUnwindSafe(work));
            done.store(true, Ordering::Release);
            wake();
            result.unwrap_or_else(|_| {
                Err(StoreError::Engine("a flush or a compaction panicked".into()))
            })
        };
        let thread =
            thread::Builder::new().name(name.into()).spawn(run).map_err(StoreError::Exhausted)?;
        Ok(Self { thread: Some(thread), is_done })
    }

    pub(crate) fn is_done(&self) -> bool {
        self.is_done.load(Ordering::Acquire)
    }

    pub(crate) fn wait(mut self) -> Result<T> {
        self.thread.take().expect("only this takes it").join().expect("its panic is caught")
    }
}

impl<T> Drop for Job<T> {
    fn drop(&mut self) {
        self.thread.take().map(JoinHandle::join);
    }
}

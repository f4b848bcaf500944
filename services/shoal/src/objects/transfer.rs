//! Moves many objects at once, in bounded memory.

use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use shoal_protocol::object::MAX_OBJECT_BYTES;
use tokio::sync::Semaphore;

const OBJECTS_IN_FLIGHT: usize = 32;
const BYTES_IN_FLIGHT: u64 = 2 * MAX_OBJECT_BYTES;

/// Runs `each` on every item, and stops at the first failure. Draws a bar if stderr is a terminal.
pub(crate) async fn transfer<'a, T>(
    verb: &'static str,
    items: &'a [T],
    size: impl Fn(&T) -> u64,
    each: impl AsyncFn(&'a T) -> Result<()>,
) -> Result<()> {
    let layout = "{prefix} {wide_bar:.cyan/blue} {bytes}/{total_bytes}  {msg}  {bytes_per_sec}";
    let bar = ProgressBar::new(items.iter().map(&size).sum())
        .with_style(ProgressStyle::with_template(layout)?)
        .with_prefix(verb)
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));

    let memory = Semaphore::new(BYTES_IN_FLIGHT as usize);
    let moves = stream::iter(items).map(|item| async {
        let bytes = size(item).min(BYTES_IN_FLIGHT);
        let _room = memory.acquire_many(bytes as u32).await?;
        each(item).await.map(|()| bytes)
    });
    let mut finished = pin!(moves.buffer_unordered(OBJECTS_IN_FLIGHT).enumerate());
    while let Some((index, bytes)) = finished.next().await {
        bar.inc(bytes?);
        bar.set_message(format!("{}/{} files", index + 1, items.len()));
    }
    Ok(())
}

/// Shows that one long call is alive, if stderr is a terminal and the call is not over at once.
pub(super) async fn with_spinner<T>(message: &'static str, work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    if let Ok(result) = tokio::time::timeout(Duration::from_millis(500), &mut work).await {
        return result;
    }
    let spinner =
        ProgressBar::new_spinner().with_message(message).with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(100));
    work.await
}

//! Samples each OSD's slots and rops, all through a thrash.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::rig::{GLANCE, Rig};

#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) slots: u64,
    pub(super) rops: u64,
}

/// The most that any one process was seen to have.
#[derive(Debug, Default)]
pub(super) struct Peaks {
    pub(super) samples: u64,
    slots: u64,
    rops: u64,
    recovered: u64,
    pub(super) backfilled: u64,
}

/// Also fails as soon as a daemon has ended by itself.
pub(super) async fn watch(rig: &Rig, limits: Limits, is_over: &Cell<bool>) -> Peaks {
    let mut peaks = Peaks::default();
    while !is_over.get() {
        rig.assert_alive();
        let scrapes = rig.osds.iter().map(|osd| timeout(GLANCE / 4, osd.try_text("/metrics")));
        for (index, scrape) in join_all(scrapes).await.into_iter().enumerate() {
            let Ok(Ok(metrics)) = scrape else { continue };
            let raise =
                |peak: &mut u64, name, label| *peak = most(&metrics, name, label).max(*peak);
            raise(&mut peaks.slots, "shoal_reservations", "granted");
            raise(&mut peaks.rops, "shoal_rops_active", "");
            raise(&mut peaks.recovered, "shoal_recovered_objects_total", "\"recovery\"");
            raise(&mut peaks.backfilled, "shoal_recovered_objects_total", "\"backfill\"");
            peaks.samples += 1;
            let is_within = peaks.slots <= limits.slots && peaks.rops <= limits.rops;
            assert!(is_within, "osd.{index} passed {limits:?}: {peaks:?}");
        }
        sleep(Duration::from_millis(100)).await;
    }
    peaks
}

/// The greatest of the series of `name` that have `label`.
pub(crate) fn most(metrics: &str, name: &str, label: &str) -> u64 {
    let lines = metrics.lines().filter(|line| line.starts_with(name) && line.contains(label));
    let values = lines.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap());
    values.max().unwrap_or_else(|| panic!("no metric {name} {label}"))
}

//! The OSD daemon: a store, connections and HTTP routes around `shoal-osd-core`.
//!
//! One task, the driver, owns the core. Everything else reaches it through its inbox.

mod admin;
mod config;
mod daemon;
mod driver;
mod inbound;
mod inbox;
mod inventory;
mod metrics;
mod monitors;
mod objects;
mod peers;
mod polling;
mod readiness;
mod reads;
mod seat;
mod shared;
#[cfg(test)]
mod tests;

pub use config::OsdConfig;
pub use daemon::run;

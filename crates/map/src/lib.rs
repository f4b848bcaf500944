//! Ids, the osdmap and its history, placement, intervals and options. No I/O.

mod change;
mod difference;
mod gap;
mod history;
mod ids;
mod interval;
mod options;
mod osdmap;
mod placement;
mod pool;
mod sets;
mod time;
mod token;

pub use change::{Change, DownReason, Increment};
pub use history::{MapHistory, MapUpdate};
pub use ids::{ClusterId, Epoch, OsdId, ParseIdError, PgId, PoolId, Version};
pub use interval::{Interval, Intervals, PastInterval};
pub use options::{OptionError, OptionKind, OptionSpec, Options};
pub use osdmap::{Flag, Location, Osd, OsdMap, UnknownFlag};
pub use pool::{Erasure, HashRange, ObjectHash, Pool, PoolError, Snapshot};
pub use sets::{Holder, OsdSet, PgSets, Shard};
pub use time::Time;
pub use token::{Grant, Token, TokenId};

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

id!(
    /// Chosen once, when the monitors first form a quorum.
    ClusterId(Uuid), "{}"
);
id!(
    /// Never reused.
    OsdId(u32), "osd.{}"
);
id!(
    /// Never reused.
    PoolId(u32), "{}"
);
id!(
    /// The number of an osdmap. The first is 1, so 0 means "never".
    Epoch(u64), "{}"
);

impl Epoch {
    pub const ZERO: Self = Self(0);

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A placement group, written as `pool.seed` with the seed in hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PgId {
    pub pool: PoolId,
    pub seed: u32,
}

/// A position in a PG's log, written as `epoch'counter`. Counters have no gaps within one log.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version {
    pub epoch: Epoch,
    pub counter: u64,
}

impl Version {
    /// Before the first write; as a prior version, "the object did not exist".
    pub const ZERO: Self = Self::new(0, 0);

    pub const fn new(epoch: u64, counter: u64) -> Self {
        Self { epoch: Epoch(epoch), counter }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct ParseIdError {
    text: String,
    expected: &'static str,
}

fn parsed<T>(value: Option<T>, text: &str, expected: &'static str) -> Result<T, ParseIdError> {
    value.ok_or_else(|| ParseIdError { text: text.chars().take(64).collect(), expected })
}

impl FromStr for OsdId {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        let number = text.strip_prefix("osd.").unwrap_or(text).parse().ok();
        parsed(number.map(Self), text, "an OSD id such as 3 or osd.3")
    }
}

impl FromStr for PgId {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        let id = text.split_once('.').and_then(|(pool, seed)| {
            let seed = u32::from_str_radix(seed, 16).ok()?;
            Some(Self { pool: PoolId(pool.parse().ok()?), seed })
        });
        parsed(id, text, "a PG id such as 1.2a")
    }
}

impl FromStr for Version {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        let version = text
            .split_once('\'')
            .and_then(|(epoch, count)| Some(Self::new(epoch.parse().ok()?, count.parse().ok()?)));
        parsed(version, text, "a version such as 12'345")
    }
}

impl fmt::Display for PgId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:x}", self.pool, self.seed)
    }
}

impl fmt::Debug for PgId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}'{}", self.epoch, self.counter)
    }
}

impl fmt::Debug for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

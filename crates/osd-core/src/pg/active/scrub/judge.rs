//! Which of an object's differing copies is right.

use std::fmt;

use shoal_map::Version;
use shoal_protocol::object::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Held {
    Absent,
    /// It fails its own checksums.
    Damaged,
    Whole(Digest),
}

/// `logged` is the object's state by its latest log entry, if the log still has one. `None` where
/// nothing tells the copies apart, or none can be right: a repair never guesses.
pub(super) fn judge(copies: &[Held], logged: Option<Option<Version>>) -> Option<Held> {
    let count = |held: Held| copies.iter().filter(|&&other| other == held).count();
    if logged == Some(None) || (logged.is_none() && 2 * count(Held::Absent) > copies.len()) {
        return Some(Held::Absent);
    }
    let whole = || {
        copies.iter().filter_map(|held| match held {
            Held::Whole(digest) if logged.is_none_or(|logged| logged == Some(digest.version)) => {
                Some(*digest)
            }
            _ => None,
        })
    };
    // A disk that loses a write is left with an older version, unless that write was a revert.
    let rank = |digest: &Digest| (digest.version, count(Held::Whole(*digest)));
    let best = whole().max_by_key(rank)?;
    whole().all(|other| other == best || rank(&other) < rank(&best)).then_some(Held::Whole(best))
}

impl fmt::Display for Held {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent => f.write_str("absent"),
            Self::Damaged => f.write_str("damaged"),
            Self::Whole(Digest { version, size, checksum }) => {
                write!(f, "{version}, {size} bytes, checksum {checksum:016x}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Held::{Absent, Damaged};
    use super::*;

    fn whole(counter: u64, checksum: u64) -> Held {
        Held::Whole(Digest { version: Version::new(1, counter), size: 1, checksum })
    }

    #[test]
    fn one_copy_whose_checksum_holds_outweighs_any_number_that_fail() {
        assert_eq!(judge(&[Damaged, whole(4, 7), Damaged], None), Some(whole(4, 7)));
        assert_eq!(judge(&[Damaged, Damaged, Damaged], None), None);
        assert_eq!(judge(&[Damaged, Absent, Damaged], None), None);
    }

    #[test]
    fn the_log_decides_where_it_can_and_else_the_newest_version() {
        let copies = [whole(4, 7), whole(4, 7), whole(6, 8)];
        assert_eq!(judge(&copies, None), Some(whole(6, 8)));
        assert_eq!(judge(&copies, Some(Some(Version::new(1, 4)))), Some(whole(4, 7)));
        assert_eq!(judge(&copies, Some(Some(Version::new(1, 9)))), None);
        assert_eq!(judge(&copies, Some(None)), Some(Absent));
    }

    #[test]
    fn different_contents_of_one_version_need_a_majority() {
        assert_eq!(judge(&[whole(4, 9), whole(4, 7), whole(4, 7)], None), Some(whole(4, 7)));
        assert_eq!(judge(&[whole(4, 9), whole(4, 7), Damaged], None), None);
    }

    #[test]
    fn an_object_is_removed_only_by_a_majority_or_the_log() {
        assert_eq!(judge(&[Absent, whole(4, 7), Absent], None), Some(Absent));
        assert_eq!(judge(&[Absent, whole(4, 7)], None), Some(whole(4, 7)));
        let logged = Some(Some(Version::new(1, 4)));
        assert_eq!(judge(&[Absent, whole(4, 7), Absent], logged), Some(whole(4, 7)));
    }
}

//! Each limit of `Op::validate`: the last value that it takes, and the first that it refuses.

use shoal_protocol::client::{Condition, KeyRange, Op, Patch, Position, Refusal, Versions, Write};
use shoal_protocol::object::{Attributes, OmapUpdate};

use crate::{name, write};

const MIB: usize = 1 << 20;

fn is_invalid(op: &Op) -> bool {
    matches!(op.validate(), Err(Refusal::Invalid(_)))
}

fn is_too_large(op: &Op) -> bool {
    matches!(op.validate(), Err(Refusal::TooLarge(_)))
}

#[track_caller]
fn assert_limit(limit: usize, is_refused: fn(&Op) -> bool, op: impl Fn(usize) -> Op) {
    assert_eq!(op(limit).validate(), Ok(()));
    assert!(is_refused(&op(limit + 1)));
}

fn writing(position: Position, length: usize) -> Op {
    write(Write::Patch(Patch {
        data: Some((position, vec![0; length].into())),
        ..Patch::default()
    }))
}

fn omap(remove: Vec<String>, set: Vec<(String, usize)>) -> Op {
    let set = set.into_iter().map(|(key, length)| (key, vec![0; length].into())).collect();
    write(Write::Patch(Patch {
        omap: OmapUpdate { clear: false, remove, set },
        ..Patch::default()
    }))
}

#[test]
fn data() {
    assert_limit(64 * MIB, is_too_large, |length| {
        write(Write::Put { data: vec![0; length].into(), attributes: Attributes::new() })
    });
    assert_limit(64 * MIB, is_too_large, |length| writing(Position::End, length));
    assert_limit(64 * MIB - 1, is_too_large, |offset| writing(Position::Offset(offset as u64), 1));
    assert!(is_too_large(&writing(Position::Offset(u64::MAX), 1)));
}

#[test]
fn attributes() {
    let forms: [fn(Attributes) -> Op; 2] = [
        |attributes| write(Write::Put { data: "".into(), attributes }),
        |set_attributes| write(Write::Patch(Patch { set_attributes, ..Patch::default() })),
    ];
    for op in forms {
        let one = |name: &str, value: &str| op([(name.to_owned(), value.to_owned())].into());
        assert_limit(64, is_too_large, |count| {
            op((0..count).map(|n| (n.to_string(), String::new())).collect())
        });
        assert_limit(16 << 10, is_too_large, |bytes| one("a", &"v".repeat(bytes - 1)));
        assert_eq!(one("a-b_1.x", "Zürich, 東京").validate(), Ok(()));
        for name in ["", "Upper", "a b", "a:b", "é"] {
            assert!(is_invalid(&one(name, "v")), "{name:?}");
        }
        for value in ["a\r\nb", "\0", "\u{7f}", " a", "a "] {
            assert!(is_invalid(&one("a", value)), "{value:?}");
        }
    }
}

#[test]
fn omap_updates() {
    let key = || "k".to_owned();
    assert_limit(1024, is_invalid, |length| omap(vec![], vec![("k".repeat(length), 0)]));
    assert_limit(1024, is_invalid, |length| omap(vec!["k".repeat(length)], vec![]));
    assert!(is_invalid(&omap(vec![], vec![(String::new(), 0)])));
    assert_limit(64 << 10, is_too_large, |length| omap(vec![], vec![(key(), length)]));
    assert_limit(1000, is_too_large, |count| omap(vec![key()], vec![(key(), 0); count - 1]));
    assert_limit(4 * MIB, is_too_large, |bytes| {
        omap(vec![key(); bytes - 4 * MIB], vec![(key(), (64 << 10) - 1); 64])
    });
}

#[test]
fn pages() {
    let forms: [fn(KeyRange) -> Op; 2] = [Op::List, |keys| Op::ReadOmap { name: name(), keys }];
    for op in forms {
        let page = |prefix, after, limit| {
            op(KeyRange { prefix: "p".repeat(prefix), after: Some("a".repeat(after)), limit })
        };
        assert!(is_invalid(&page(0, 0, 0)));
        assert_limit(1000, is_invalid, |limit| page(0, 0, limit));
        assert_limit(1024, is_invalid, |length| page(length, 0, 1));
        assert_limit(1024, is_invalid, |length| page(0, length, 1));
    }
}

#[test]
fn lists_that_carry_no_data() {
    assert_limit(64, is_too_large, |count| {
        let remove_attributes = vec![String::new(); count];
        write(Write::Patch(Patch { remove_attributes, ..Patch::default() }))
    });
    assert_limit(100, is_invalid, |count| {
        let Op::Write { name, id, write, .. } = write(Write::Delete) else { unreachable!() };
        let if_match = Some(Versions::OneOf(vec![Default::default(); count]));
        Op::Write { name, id, condition: Condition { if_match, if_none_match: None }, write }
    });
}

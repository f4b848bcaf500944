use super::*;

/// "kept" is "new+" at version 3, "deleted" is gone, and an append to "doubted" has no answer.
fn ledger() -> Ledger {
    let mut ledger = Ledger::default();
    for (name, write, counter) in [
        ("kept", Write::Put("old"), 1),
        ("kept", Write::Put("new"), 2),
        ("kept", Write::Append("+"), 3),
        ("deleted", Write::Put("old"), 1),
        ("deleted", Write::Delete, 2),
        ("doubted", Write::Put("old"), 1),
    ] {
        ledger.begin(name, &write);
        ledger.acknowledge(name, Version::new(1, counter));
    }
    ledger.begin("kept", &Write::Put("refused"));
    ledger.withdraw("kept");
    ledger.begin("doubted", &Write::Append("?"));
    ledger
}

fn losses(name: &str, reads: &[Option<(u64, &str)>]) -> String {
    let mut ledger = ledger();
    for read in reads {
        let found = read.map(|(counter, data)| (Version::new(1, counter), data.as_bytes()));
        ledger.check_read(name, found);
    }
    ledger.losses().join("; ")
}

#[test]
fn true_reads_pass() {
    assert_eq!(losses("kept", &[Some((3, "new+"))]), "");
    assert_eq!(losses("deleted", &[None]), "");
}

#[test]
fn a_lost_stale_wrong_or_resurrected_object_is_caught() {
    assert_eq!(losses("kept", &[None]), "kept is gone, though 1'3 was acknowledged");
    assert_eq!(losses("kept", &[Some((2, "new"))]), "kept is at 1'2, and not at 1'3");
    assert_eq!(losses("kept", &[Some((4, "new+"))]), "kept is at 1'4, and not at 1'3");
    assert_eq!(losses("kept", &[Some((3, "new++"))]), "kept has wrong data");
    assert_eq!(losses("kept", &[Some((3, "refused"))]), "kept has wrong data");
    assert_eq!(losses("deleted", &[Some((1, "old"))]), "deleted is back, though it was deleted");
}

#[test]
fn a_later_true_read_does_not_excuse_a_stale_one() {
    assert_ne!(losses("kept", &[Some((2, "new")), Some((3, "new+"))]), "");
}

#[test]
fn an_unanswered_write_may_land_late_but_only_once_and_for_good() {
    let (old, new) = (Some((1, "old")), Some((2, "old?")));
    assert_eq!(losses("doubted", &[old, old, new, new]), "");
    assert_ne!(losses("doubted", &[new, old]), "");
    assert_ne!(losses("doubted", &[Some((3, "old??"))]), "");
    assert_ne!(losses("doubted", &[None]), "");
}

#[test]
fn what_is_in_doubt_or_lost_is_not_written_again() {
    let mut ledger = ledger();
    assert!(ledger.is_writable("kept") && ledger.is_writable("new"));
    ledger.check_read("kept", None);
    assert!(!ledger.is_writable("kept") && !ledger.is_writable("doubted"));
}

fn copy(osd: u32, name: &str, data: &str) -> Copy {
    let line = serde_json::json!({
        "pool": crate::POOL, "pgid": "2.0", "name": name, "version": "1'3", "size": data.len(),
        "sha256": hex::encode(Sha256::digest(data)),
    });
    (OsdId(osd), serde_json::from_value(line).unwrap())
}

/// Compares true copies of "kept" and then of "doubted", after `change`.
fn differences(change: impl FnOnce(&mut Vec<Copy>)) -> String {
    let everywhere = |name, data| [0, 1, 2].map(|osd| copy(osd, name, data));
    let mut copies = [everywhere("kept", "new+"), everywhere("doubted", "old")].concat();
    change(&mut copies);
    ledger().differences(&copies, |_| [0, 1, 2].map(OsdId).into()).join("; ")
}

#[test]
fn every_kind_of_difference_between_disks_is_caught() {
    assert_eq!(differences(|_| {}), "");
    for (found, expected) in [
        (differences(|copies| drop(copies.drain(..3))), "has no copy"),
        (differences(|copies| drop(copies.remove(0))), "should have 3 copies"),
        (differences(|copies| copies.push(copy(3, "kept", "new+"))), "should have 3 copies"),
        (differences(|copies| copies.push(copy(2, "kept", "new+"))), "should have 3 copies"),
        (differences(|copies| copies[2].0 = OsdId(3)), "should have 3 copies"),
        (differences(|copies| copies[1] = copy(1, "kept", "new")), "wrong SHA-256 on osd.1"),
        (differences(|copies| copies[1].1.sha256 = None), "cannot be read by osd.1"),
        (differences(|copies| copies[1].1.version = "1'2".into()), "is not the same"),
        (differences(|copies| copies.push(copy(0, "deleted", "old"))), "was deleted"),
        (differences(|copies| copies.push(copy(0, "other", "old"))), "was never written"),
    ] {
        assert!(found.contains(expected), "{found:?} lacks {expected:?}");
    }
}

#[test]
fn an_unanswered_write_is_on_every_disk_or_on_none() {
    let landed_on = |count| {
        differences(|copies| {
            (0..count).for_each(|osd| copies[3 + osd as usize] = copy(osd, "doubted", "old?"));
        })
    };
    assert_eq!(landed_on(3), "");
    assert!(landed_on(2).contains("is not the same"));
}

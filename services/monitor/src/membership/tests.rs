use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shoal_map::ClusterId;
use uuid::Uuid;

use super::plan::{LONG_SILENCE, SHORT_SILENCE, Scene, Step};
use crate::peers::{Lineage, Round, Survey};
use crate::raft::{Group, Member, Membership, RaftId};

/// Each text is words such as `1a`, for monitor 1 at address `a`. Learners have caught up, and
/// `seats` is a letter for each address that is listed. `2b@c` answers at `c`, but claims `b`.
fn step(
    voters: &str,
    learners: &str,
    answering: &str,
    seats: &str,
    silence: Duration,
) -> Option<Step> {
    let lineage = Lineage { cluster: ClusterId(Uuid::nil()), group: Group::FIRST };
    let survey = |word: &str| {
        let (who, at) = word.split_once('@').unwrap_or((word, &word[1..]));
        let (id, Member { uuid, address }) = members(who).pop_first().unwrap();
        let seats = seats.chars().map(String::from).collect();
        let survey =
            Survey { id, uuid, address, seats, lineage: Some(lineage), ..Survey::default() };
        (at.to_owned(), Ok(survey))
    };
    let round: Round = answering.split_whitespace().map(survey).collect();
    let nodes = members(&format!("{voters} {learners}"));
    let silent = nodes.keys().filter(|id| !members(answering).contains_key(id));
    Scene {
        lineage,
        silent: silent.map(|&id| (id, silence)).collect(),
        membership: &Membership::new(vec![members(voters).into_keys().collect()], nodes),
        retired: &BTreeSet::from([9]),
        round: &round,
        caught_up: members(learners).into_keys().collect(),
    }
    .next_step()
}

fn members(text: &str) -> BTreeMap<RaftId, Member> {
    let member = |word: &str| {
        let id: RaftId = word[..1].parse().unwrap();
        (id, Member { uuid: Uuid::from_u128(id.into()), address: word[1..].to_owned() })
    };
    text.split_whitespace().map(member).collect()
}

fn voters<const N: usize>(ids: [RaftId; N]) -> Option<Step> {
    Some(Step::SetVoters(ids.into()))
}

fn record(text: &str) -> Option<Step> {
    members(text).pop_first().map(|(id, member)| Step::Record(id, member))
}

#[test]
fn a_newcomer_learns_first_and_then_takes_the_seat() {
    assert_eq!(step("1a 2b 3c", "", "1a 2b 4c", "abc", LONG_SILENCE), record("4c"));
    assert_eq!(step("1a 2b 3c", "4c", "1a 2b 4c", "abc", Duration::ZERO), None);
    assert_eq!(step("1a 2b 3c", "4c", "1a 2b 4c", "abc", SHORT_SILENCE), voters([1, 2, 4]));
    assert_eq!(step("1a 2b 3c", "4d", "1a 2b 4d", "abd", SHORT_SILENCE), voters([1, 2, 4]));
}

#[test]
fn nobody_is_retired_who_answers_or_whose_seat_is_empty() {
    assert_eq!(step("1a 2b 3c", "4c", "1a 2b 3d 4c", "abcd", LONG_SILENCE), record("3d"));
    assert_eq!(step("1a 2b 3d", "4c", "1a 2b 3d 4c", "abcd", LONG_SILENCE), voters([1, 2, 3, 4]));
    assert_eq!(step("1a 2b 3c", "4d", "1a 2b 4d", "abcd", LONG_SILENCE), voters([1, 2, 3, 4]));
    // It may be about to start at the empty seat.
    assert_eq!(step("1a 2b 3c", "4c", "1a 2b 4c", "abcd", SHORT_SILENCE), None);
    assert_eq!(step("1a 2b 3b", "", "1a 2b", "abc", LONG_SILENCE), None);
    // Nobody lists an added monitor but itself.
    assert_eq!(step("1a 2b 3c 4d", "", "1a 2b 3c", "abc", LONG_SILENCE), None);
}

#[test]
fn leftovers_are_retired_and_never_taken_back() {
    assert_eq!(step("1a 2b 3c 4c", "", "1a 2b 4c", "abc", SHORT_SILENCE), voters([1, 2, 4]));
    assert_eq!(step("1a 2b", "3b", "1a 2b", "ab", SHORT_SILENCE), Some(Step::DropLearner(3)));
    assert_eq!(step("1a 2b", "", "1a 2b 9c", "abc", LONG_SILENCE), None);
}

#[test]
fn one_monitor_never_fills_two_seats() {
    assert_eq!(step("1a 2b 3c", "", "1a 2b 2b@c", "abc", LONG_SILENCE), None);
    assert_eq!(step("1a 2b", "3c", "1a 2b 2b@c", "abc", LONG_SILENCE), None);
    let grown = step("1a 2b 3c", "4d", "1a 2b 2b@c 4d", "abcd", LONG_SILENCE);
    assert_eq!(grown, voters([1, 2, 3, 4]));
    // A name that it does not list is just another name for its own seat.
    assert_eq!(step("1a 2b 3c", "", "1a 2b 2b@c", "ab", SHORT_SILENCE), voters([1, 2]));
}

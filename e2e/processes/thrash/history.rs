//! What clients asked of one object and were told, and whether one copy could have told them so.

use std::fmt::Write;
use std::time::Duration;

use bytes::{Buf, Bytes};
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use shoal_map::Version;

const CHECK_TIMEOUT: Duration = Duration::from_secs(60);

/// The data of one write. Its bytes name it, so a read shows which writes made the object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Piece {
    pub(super) id: u32,
    /// At least 8.
    pub(super) length: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Request {
    Read,
    Put(Piece),
    /// The version is one that an earlier answer gave, and `None` asks for an absent object.
    PutIf(Piece, Option<Version>),
    Append(Piece),
    Delete,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Answer {
    Found(Version, Vec<Piece>),
    Written(Version),
    Deleted,
    NotFound,
    ConditionFailed,
    /// The cluster has promised that nothing changed.
    Unavailable,
    /// It may take effect at any later time, or never.
    Unknown,
}

#[derive(Default)]
pub(super) struct History(Vec<Operation<Register>>);

#[derive(Clone, Debug)]
struct Register;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Stored {
    pieces: Vec<Piece>,
    /// `None` after an unanswered write, until a read shows it.
    version: Option<Version>,
}

impl Piece {
    pub(super) fn bytes(self) -> Bytes {
        let word = [self.id.to_le_bytes(), self.length.to_le_bytes()].concat();
        Bytes::from(word.repeat(self.length.div_ceil(8) as usize)).slice(..self.length as usize)
    }

    /// Fails unless `data` is whole pieces, each of them once.
    pub(super) fn parse(mut data: &[u8]) -> Result<Vec<Self>, String> {
        let mut pieces = Vec::new();
        while !data.is_empty() {
            let mut head = data.get(..8).ok_or("stray bytes at the end")?;
            let piece = Self { id: head.get_u32_le(), length: head.get_u32_le() };
            let bytes = data.split_off(..piece.length.max(8) as usize);
            if bytes.is_none_or(|bytes| bytes != piece.bytes()) {
                return Err(format!("{piece:?} is damaged, after {pieces:?}"));
            }
            if pieces.contains(&piece) {
                return Err(format!("{piece:?} was applied twice, after {pieces:?}"));
            }
            pieces.push(piece);
        }
        Ok(pieces)
    }
}

impl History {
    pub(super) fn record(&mut self, called: i64, returned: i64, request: Request, answer: Answer) {
        let return_time = match answer {
            Answer::Unavailable => return,
            Answer::Unknown => i64::MAX,
            _ => returned,
        };
        let op = (request, answer);
        self.0.push(Operation {
            client_id: None,
            call_time: called,
            return_time,
            op,
            metadata: None,
        });
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// A search that runs out of time is a failure too.
    pub(super) fn check(mut self) -> Result<(), String> {
        let verdict = check_operations_timeout(&self.0, CHECK_TIMEOUT);
        if verdict == CheckResult::Ok {
            return Ok(());
        }
        self.0.sort_by_key(|operation| operation.call_time);
        let mut text = format!("{verdict:?}; in microseconds:\n");
        for Operation { call_time, return_time, op: (request, answer), .. } in &self.0 {
            writeln!(text, "{call_time}..{return_time} {request:?}: {answer:?}").unwrap();
        }
        Err(text)
    }
}

impl Model for Register {
    type State = Option<Stored>;
    type Op = (Request, Answer);
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(state: &Self::State, (request, answer): &Self::Op) -> (bool, Self::State) {
        let refuse = |with| (*answer == with || *answer == Answer::Unknown, state.clone());
        let write = |pieces| match *answer {
            Answer::Written(version) => (true, Some(Stored { pieces, version: Some(version) })),
            _ => (*answer == Answer::Unknown, Some(Stored { pieces, version: None })),
        };
        match (*request, state) {
            (Request::Read | Request::Delete, None) => refuse(Answer::NotFound),
            (Request::Read, Some(stored)) => match answer {
                Answer::Found(version, pieces) => (
                    *pieces == stored.pieces && stored.version.is_none_or(|it| it == *version),
                    Some(Stored { version: Some(*version), ..stored.clone() }),
                ),
                _ => (false, None),
            },
            (Request::Delete, Some(_)) => {
                (matches!(answer, Answer::Deleted | Answer::Unknown), None)
            }
            (Request::Put(piece), _) | (Request::Append(piece), None) => write(vec![piece]),
            (Request::Append(piece), Some(stored)) => {
                write([&stored.pieces[..], &[piece]].concat())
            }
            // A version that no answer has shown yet cannot be the one that a client names.
            (Request::PutIf(piece, wanted), _)
                if state.as_ref().map(|stored| stored.version) == wanted.map(Some) =>
            {
                write(vec![piece])
            }
            (Request::PutIf(..), _) => refuse(Answer::ConditionFailed),
        }
    }
}

#[test]
fn the_checker_tells_wrong_histories_from_right_ones() {
    use Answer::{ConditionFailed, Deleted, Found, NotFound, Unknown, Written};
    use Request::{Append, Delete, Put, PutIf, Read};

    let [a, b, c] = [1, 2, 3].map(|id| Piece { id, length: 20 });
    let [one, two, three] = ["1'1", "1'2", "1'3"].map(|text| text.parse::<Version>().unwrap());
    let (old, new) = ((Read, Found(one, vec![a])), (Read, Found(two, vec![a, b])));
    for (is_right, after_a_put) in [
        (true, vec![(Append(b), Written(two)), new.clone()]),
        (false, vec![(Append(b), Written(two)), old.clone()]),
        (true, vec![(Append(b), Unknown), old.clone(), new.clone()]),
        (true, vec![(Append(b), Unknown), old.clone()]),
        (false, vec![(Append(b), Unknown), new.clone(), old.clone()]),
        (false, vec![(Append(b), Answer::Unavailable), new]),
        (false, vec![(Read, NotFound)]),
        (false, vec![(Delete, Deleted), old]),
        (false, vec![(PutIf(b, Some(one)), Written(two)), (PutIf(c, Some(one)), Written(three))]),
        (false, vec![(PutIf(b, Some(one)), ConditionFailed)]),
        (false, vec![(PutIf(b, None), Written(two))]),
    ] {
        let mut history = History::default();
        let steps = [(Put(a), Written(one))].into_iter().chain(after_a_put.clone());
        for (time, (request, answer)) in (0..).step_by(2).zip(steps) {
            history.record(time, time + 1, request, answer);
        }
        assert_eq!(history.check().is_ok(), is_right, "{after_a_put:?}");
    }
    assert_eq!(Piece::parse(&[a.bytes(), b.bytes()].concat()), Ok(vec![a, b]));
    assert!(Piece::parse(&[a.bytes(), a.bytes()].concat()).is_err());
    assert!(Piece::parse(&a.bytes()[..19]).is_err());
}

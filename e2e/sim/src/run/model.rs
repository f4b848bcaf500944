//! What one object would do if it were a single copy, for the linearizability checker.
//!
//! A version names an object's contents, and `history` checks those. So the model need only check
//! that the versions form one chain, in an order that fits the calls' times.

use porcupine_rs::Model;
use shoal_map::Version;

#[derive(Clone, Debug)]
pub(super) struct Register;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct State {
    current: Option<Version>,
    /// The latest change, which may have been a delete.
    latest: Version,
    /// Those of the requests that were logged more than once which have been applied.
    applied: Vec<usize>,
    has_ended: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Step {
    /// The object was at this version, or absent.
    Saw(Option<Version>),
    Change {
        from: Option<Version>,
        to: Option<Version>,
        at: Version,
        /// Nobody was told that it happened, so it need not have.
        is_optional: bool,
        /// Only one of the changes that share this number may happen.
        request: Option<usize>,
    },
    /// It follows every answer. An optional change that is put after it never happened.
    End,
}

impl Model for Register {
    type State = State;
    type Op = Step;
    type Metadata = ();

    fn init() -> State {
        State::default()
    }

    fn step(state: &State, step: &Step) -> (bool, State) {
        let mut next = state.clone();
        let is_legal = match *step {
            Step::Saw(version) => version == state.current,
            Step::Change { is_optional, .. } if state.has_ended => is_optional,
            Step::Change { from, to, at, request, .. } => {
                (next.current, next.latest) = (to, at);
                next.applied.extend(request);
                from == state.current
                    && at > state.latest
                    && request.is_none_or(|request| !state.applied.contains(&request))
            }
            Step::End => {
                next.has_ended = true;
                true
            }
        };
        (is_legal, next)
    }
}

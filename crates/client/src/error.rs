use shoal_client_core::CallError;
use shoal_map::Version;
use shoal_protocol::client::Refusal;

/// Why a call failed. Nothing has changed, unless it is [`Error::OutcomeUnknown`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the object does not exist")]
    NotFound,
    #[error("there is no pool {0:?}; `shoal pool create {0}` makes it")]
    NoSuchPool(String),
    #[error("{}", Refusal::NoSuchSnapshot(.0.clone()))]
    NoSuchSnapshot(String),
    /// `current` is the object's version, if it exists.
    #[error("{}", Refusal::ConditionFailed { current: *current })]
    ConditionFailed { current: Option<Version> },
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
    /// An OSD that it needs has no room, and nothing changed. Deletes are still taken.
    #[error("{0}")]
    Full(String),
    /// The token is wrong or revoked, or only one end has credentials.
    #[error("access is denied by {0}")]
    Unauthorized(String),
    /// The token is valid, but not for this.
    #[error("{0}")]
    Forbidden(String),
    /// The call timed out, and can safely be made again.
    #[error(
        "the request timed out and changed nothing: {0}; see `shoal health detail`, and try again"
    )]
    Unavailable(String),
    /// A write timed out, or its token was revoked, after it was sent. It may have been applied, or
    /// may yet be.
    #[error(
        "the write was not confirmed and its outcome is unknown: {0}; see `shoal health detail`, \
         then read the object, or repeat the write with the same idempotency key"
    )]
    OutcomeUnknown(String),
    /// The primary's copy cannot be read, or its reply makes no sense.
    #[error("{0}")]
    Damaged(String),
}

impl Error {
    pub(crate) fn of_call(error: CallError, pool: &str) -> Self {
        match error {
            CallError::Refused(Refusal::NotFound) => Self::NotFound,
            CallError::Refused(Refusal::ConditionFailed { current }) => {
                Self::ConditionFailed { current }
            }
            CallError::Refused(Refusal::Invalid(reason)) => Self::Invalid(reason),
            CallError::Refused(Refusal::TooLarge(reason)) => Self::TooLarge(reason),
            CallError::Refused(Refusal::Damaged(_)) | CallError::BadReply => {
                Self::Damaged(error.to_string())
            }
            CallError::Refused(Refusal::Full(_)) => Self::Full(error.to_string()),
            CallError::Refused(Refusal::Forbidden(reason)) => Self::Forbidden(reason),
            CallError::Refused(Refusal::NoSuchSnapshot(name)) => Self::NoSuchSnapshot(name),
            CallError::NoSuchPool => Self::NoSuchPool(pool.to_owned()),
            CallError::TimedOut(blocker) => Self::Unavailable(blocker.to_string()),
            CallError::OutcomeUnknown(blocker) => Self::OutcomeUnknown(blocker.to_string()),
            CallError::TooManyCalls => Self::Unavailable(error.to_string()),
        }
    }

    pub(crate) fn bad_reply() -> Self {
        Self::Damaged(CallError::BadReply.to_string())
    }
}

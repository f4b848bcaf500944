//! Failures, each as the S3 error that a client gets.

use std::fmt;

use http::StatusCode;
use s3s::{S3Error, S3ErrorCode};
use shoal_client::Error;

pub(crate) type Result<T = ()> = std::result::Result<T, Fault>;

#[derive(Debug)]
pub(crate) struct Fault(pub(crate) S3Error);

/// As in `fault!(NoSuchKey, "there is no {key}")`.
macro_rules! fault {
    ($code:ident, $($message:tt)+) => {
        $crate::error::Fault(s3s::s3_error!($code, $($message)+))
    };
}

/// Returns that fault unless the condition holds.
macro_rules! require {
    ($holds:expr, $($fault:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err($crate::error::fault!($($fault)+));
        }
    };
}

pub(crate) use {fault, require};

impl Fault {
    /// For a code that s3s lacks.
    pub(crate) fn custom(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        let mut error =
            S3Error::with_message(S3ErrorCode::Custom(code.into()), message.to_string());
        error.set_status_code(status);
        Self(error)
    }

    pub(crate) fn is(&self, code: S3ErrorCode) -> bool {
        *self.0.code() == code
    }

    /// Its own message may say that nothing changed, which is true only of the step that failed.
    pub(crate) fn after_write(self) -> Self {
        tracing::debug!(fault = %self, "cannot finish a write");
        fault!(
            ServiceUnavailable,
            "the write may have taken effect, but is not confirmed; try again"
        )
    }

    pub(crate) fn no_such_key() -> Self {
        fault!(NoSuchKey, "the bucket has no object with that key")
    }

    pub(crate) fn too_busy() -> Self {
        fault!(SlowDown, "this gateway has too many requests, and nothing changed; try again")
    }

    pub(crate) fn given_up() -> Self {
        fault!(RequestTimeout, "the upload has ended, or stalled and was given up; send it again")
    }

    pub(crate) fn no_such_upload() -> Self {
        fault!(NoSuchUpload, "that key has no such upload; it may have been completed or aborted")
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error {
            Error::Full(_) => {
                Self::custom(StatusCode::INSUFFICIENT_STORAGE, "InsufficientStorage", error)
            }
            Error::OutcomeUnknown(cause) => fault!(
                ServiceUnavailable,
                "a write was not confirmed, and may or may not take effect: {cause}; try again"
            ),
            Error::Unavailable(_) | Error::NoSuchPool(_) | Error::Unauthorized(_) => {
                fault!(ServiceUnavailable, "the gateway cannot use its pool: {error}")
            }
            _ => fault!(InternalError, "{error}"),
        }
    }
}

impl From<Fault> for S3Error {
    fn from(fault: Fault) -> Self {
        if fault.is(S3ErrorCode::InternalError) {
            tracing::error!(%fault, "a request failed");
        }
        fault.0
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.message().unwrap_or(self.0.code().as_str()))
    }
}

impl std::error::Error for Fault {}

use std::fmt;
use std::sync::Arc;

/// A cluster secret or a token. It cannot be printed.
#[derive(Clone)]
pub struct Secret(Arc<str>);

/// Never quotes the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SecretError {
    #[error("it must have at least 24 characters; `openssl rand -hex 32` makes a good one")]
    TooShort,
    #[error("it must have at most 1024 characters")]
    TooLong,
    #[error("it must be one line of ASCII letters, digits and punctuation, with no space")]
    NotPlain,
}

impl Secret {
    pub const MIN_BYTES: usize = 24;
    pub const MAX_BYTES: usize = 1024;

    /// Leaves out white space at either end, such as a file's last newline.
    pub fn new(text: impl AsRef<[u8]>) -> Result<Self, SecretError> {
        let text = text.as_ref();
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii();
        if text.len() > Self::MAX_BYTES {
            Err(SecretError::TooLong)
        } else if !text.iter().all(u8::is_ascii_graphic) {
            Err(SecretError::NotPlain)
        } else if text.len() < Self::MIN_BYTES {
            Err(SecretError::TooShort)
        } else {
            Ok(Self(String::from_utf8_lossy(text).into()))
        }
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

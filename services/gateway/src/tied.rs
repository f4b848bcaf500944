//! Ties a permit to the memory that it is for.

use bytes::Bytes;

struct Tied<T> {
    bytes: Bytes,
    _permit: T,
}

/// The permit is dropped with the last clone or slice of the result.
pub(crate) fn tied(bytes: Bytes, permit: impl Send + 'static) -> Bytes {
    Bytes::from_owner(Tied { bytes, _permit: permit })
}

impl<T> AsRef<[u8]> for Tied<T> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

//! The limits on strangers, for a server that checks its callers itself.

use std::sync::Arc;

use http::request::Parts;

use super::strangers::Visit;
use super::{BodyReader, Seat};
use crate::access::gate::DISCARD_PATIENCE;

/// The connection that a request came on. Until it is excused, it can hold little memory.
pub struct Visitor(Arc<Visit>);

impl Visitor {
    /// Panics unless this crate's server has made the request.
    pub fn of(request: &Parts) -> Self {
        Self(request.extensions.get::<Seat>().expect("every request has a seat").visit.clone())
    }

    /// It has shown credentials.
    pub fn excuse(&self) {
        self.0.excuse();
    }

    /// If not, the connection must close after this answer.
    pub fn may_ask_again(&self) -> bool {
        self.0.may_ask_again()
    }

    /// Reads a stranger's refused body, within limits. The connection must close after that.
    pub async fn discard(&self, body: BodyReader) {
        self.0.discard(body, DISCARD_PATIENCE).await;
    }
}

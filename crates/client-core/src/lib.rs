//! A client's routing and resend logic, without I/O. [`ClientCore`] is the whole of it.

mod calls;
mod io;
mod listing;
mod maps;
mod requests;
#[cfg(test)]
mod tests;

pub use calls::ClientCore;
pub use io::{Blocker, Call, CallError, CallId, Effect, Event};

//! Peer connections, framing and the HTTP plumbing that daemons share.
//!
//! A daemon has one port. A peer connection starts there as an HTTP/1.1 upgrade ([`connect`] on
//! one side, [`Upgrade`] on the other) and then carries checksummed frames both ways, through a
//! [`Sender`] and a [`Receiver`].
//!
//! A connection ends on any error, on [`Sender::close`], or once both halves are dropped and what
//! was queued is written. Messages arrive in order and intact, but the last ones may be lost.

mod accept;
mod budget;
mod connect;
mod frame;
mod handshake;
pub mod http;
mod monitor_link;
mod receiver;
mod sender;
mod shares;
mod socket;
#[cfg(test)]
mod tests;

pub use accept::Upgrade;
pub use budget::{Budget, Permit};
pub use connect::{ConnectError, connect};
pub use frame::FrameError;
pub use handshake::{Hello, Identity, Lane, PEER_PATH};
pub use monitor_link::{LinkEvent, MonitorLink, MonitorSender};
pub use receiver::{Receiver, RecvError};
pub use sender::Sender;
pub use shares::{Share, Shares};

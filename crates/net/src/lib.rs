//! Peer connections, framing and the HTTP plumbing that daemons share.
//!
//! A daemon has one port. A peer connection starts there as an HTTP/1.1 upgrade
//! ([`Dialer::connect`] on one side, [`Upgrade`] on the other) and then carries checksummed frames
//! both ways, through a [`Sender`] and a [`Receiver`]. A [`Gate`] stands before every route.
//!
//! A connection ends on any error, on [`Sender::close`], or once both halves are dropped and what
//! was queued is written. Messages arrive in order and intact, but the last ones may be lost.

mod accept;
mod access;
mod address;
mod budget;
mod connect;
mod dial;
mod frame;
mod handshake;
pub mod http;
mod monitor_link;
mod names;
mod receiver;
mod sender;
mod shares;
mod socket;
mod stream;
#[cfg(test)]
mod tests;
mod tunnel;
mod writer;

pub use accept::Upgrade;
pub use access::{
    Audience, Caller, Credentials, CredentialsError, Gate, Premises, Secret, SecretError,
};
pub use budget::{Budget, Permit};
pub use connect::ConnectError;
pub use dial::Dialer;
pub use frame::FrameError;
pub use handshake::{Hello, Identity, Lane, PEER_PATH};
pub use monitor_link::{LinkEvent, MonitorLink, MonitorSender};
pub use receiver::{Receiver, RecvError};
pub use sender::{Held, Sender};
pub use shares::{Share, Shares};
pub use tunnel::{TUNNEL_PATH, Tunnel, TunnelRequest};

//! Peer connections, framing and the HTTP plumbing that daemons share.

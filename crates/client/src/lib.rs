//! The Rust client for Shoal.

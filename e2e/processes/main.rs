//! Tests of the `shoal` binary as real processes, with real disks and sockets.

mod access;
mod bad_folders;
mod bad_input;
mod bench;
mod client;
mod commands;
mod crashes;
mod demo;
mod dev;
mod disks;
mod erasure;
mod files;
mod formats;
mod harness;
mod healing;
mod incidents;
mod insight;
mod lifecycle;
mod monitors;
mod openapi;
mod operations;
mod power_cut;
mod routes;
mod snapshots;
mod thrash;
mod watching;

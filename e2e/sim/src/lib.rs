//! Runs the real monitor, OSD and client cores on a virtual clock, network and disk.

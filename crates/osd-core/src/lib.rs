//! An OSD's peering, replication, recovery and backfill, without I/O.

//! An OSD's transactional, checksummed local store.

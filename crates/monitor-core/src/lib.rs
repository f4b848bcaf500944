//! The monitor's replicated state, failure policy and health, without I/O.

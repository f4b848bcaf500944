//! What every daemon needs from its host: a data folder, a witness of its commits, a clock and signals.

mod clock;
mod folder;
mod signal;
mod witness;

pub use clock::{now, sleep_until};
pub use folder::{DataFolder, FolderError, Role};
pub use signal::shutdown_signal;
pub use witness::{Witness, WitnessError};

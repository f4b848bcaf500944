//! What every daemon needs from its host: a data folder, a clock and signals.

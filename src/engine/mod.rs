//! A volume, its scheduler and its tasks, as one state machine with no clock and no I/O.

pub mod status;

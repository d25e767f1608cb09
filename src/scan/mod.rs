//! The virus scan, which runs in processes of its own: one walks and reads, one applies YARA rules.

mod arena;
mod changes;
pub mod engines;
pub mod extents;
pub mod gate;
pub mod helper;
mod kernel;
pub(crate) mod listing;
pub(crate) mod messages;
pub mod quarantine;
mod scanner;
pub mod stamp;
pub mod verdicts;
pub mod walk;

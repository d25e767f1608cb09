//! What the daemon and its scanner share: messages, the engines, and ways to walk and map files.

pub(crate) mod arena;
pub mod engines;
pub mod extents;
pub mod gate;
pub(crate) mod listing;
pub(crate) mod messages;
pub mod quarantine;
pub mod stamp;
pub mod walk;

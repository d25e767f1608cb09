//! lullfs scrubs a hard disk in its rotational gaps and idle windows.
//!
//! Only `client` is an interface. The other modules are public for the project's own binaries
//! and tests, and may change in any release.

#[doc(hidden)]
pub mod cli;
pub mod client;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod drive;
#[doc(hidden)]
pub mod engine;
#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod protocol;
#[doc(hidden)]
pub mod sched;
#[doc(hidden)]
pub mod service;
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub mod task;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod units;
#[doc(hidden)]
pub mod volume;

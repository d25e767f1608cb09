//! Real devices and images.

mod file;
mod parts;
mod power;
mod queue;
mod resizes;
mod ring;
mod sysfs;
mod transfer;
mod waker;
mod workers;

pub use file::{Access, DeviceFile, OpenError, OpenProblem};
pub use queue::{IoMethod, Queue};
pub use resizes::Resizes;
pub use sysfs::SysBlock;
pub use waker::Waker;

//! What an engine tells its driver, for the log, `on_event` and those who wait.

use rustix::io::Errno;

use super::PassEnd;
use crate::units::Extent;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// With the task's name.
    PassStarted(&'static str),
    PassEnded(&'static str, PassEnd),
    /// A pass has read and verified the whole disk.
    DiskVerified,
    /// Newly found to be unreadable.
    Damage(Extent),
    /// Newly found not to match its checksum.
    Mismatch(Extent),
    /// A read of it has failed, and it has yet to be narrowed down.
    Suspected(Extent),
    /// Newly found to read only after a long retry.
    Slow(Extent),
    /// Damage that was on record is gone.
    Repaired(Extent),
    /// Something has cost protection.
    Warning(String),
    GapsOn,
    GapsOff(String),
    DeviceFailing(Errno),
    /// Answer with `Engine::set_asleep`.
    PowerStateWanted,
}

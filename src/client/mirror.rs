//! Copying a live volume. `control` and `wait` take `Task::Mirror` for the rest.

use std::path::Path;

use super::{Client, Error, Verdict};
use crate::protocol::Addressed;
use crate::protocol::mirror::{COMMAND, MirrorRequest};
pub use crate::protocol::mirror::{MirrorPhase, MirrorStatus, Unreadable};
use crate::text::{Name, cause, shown};

impl Client {
    /// Begins to copy the volume to an image, which need not exist, or to a device. Only with
    /// `force` is one that holds data overwritten.
    pub fn start_mirror(&self, target: impl AsRef<Path>, force: bool) -> Result<(), Error> {
        let target = std::path::absolute(target.as_ref()).map_err(|error| {
            Error::Other(format!("the target {}: {}", shown(target.as_ref()), cause(error)))
        })?;
        self.0.ask_and_wait(Addressed::to(
            COMMAND,
            MirrorRequest::Start { target: Name(target), force },
        ))
    }

    /// Copies the rest whatever the slowdown, and returns when the target holds the volume as it
    /// was during a brief freeze. The verdict is `Damaged` if some of it was unreadable.
    pub fn finish_mirror(&self) -> Result<Verdict, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, MirrorRequest::Finish))
    }

    /// Every range that the latest mirror could not read, where `status` lists only the first.
    pub fn mirror_unreadable(&self) -> Result<Vec<Unreadable>, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, MirrorRequest::Unreadable))
    }
}

//! What each service of a running daemon may use.

use std::path::PathBuf;
use std::sync::Arc;

use super::event_loop::{EngineHandle, Shared};
use super::hook::Hook;
use super::options::Options;
use super::state::{Saver, VolumeFolder};
use crate::device::DeviceFile;
use crate::kernel::mount_table::Tag;

#[derive(Clone)]
pub struct Site {
    pub engine: EngineHandle,
    pub saver: Saver,
    pub shared: Arc<Shared>,
    pub device: Arc<DeviceFile>,
    /// Where the mount was first made. It may have moved since.
    pub dir: PathBuf,
    pub tag: Tag,
    /// None for an export.
    pub fstype: Option<String>,
    pub folder: Option<Arc<VolumeFolder>>,
    pub hook: Option<Hook>,
    pub options: Options,
}

//! A plain volume with checksums and parity. See docs/integrity.md.
//!
//! The checksums live in files, which the volume reaches only through `MetadataRequest`s. Whatever
//! becomes of those costs protection, and never holds a request up for longer than a few seconds.

mod access;
mod cache;
mod checkpoint;
mod doubt;
mod fingerprint;
mod flaws;
mod foreground;
mod handover;
mod header;
mod intents;
mod layout;
mod metadata;
mod open;
mod page;
mod parity;
mod parity_check;
mod pass;
mod repair;
mod repairer;
mod shared;
mod stale;
mod status;
mod stored;
mod summary;
mod transfers;
mod trouble;
mod update;
mod verdict;
mod volume;

pub use self::doubt::Standing;
pub use self::fingerprint::Fingerprint;
pub use self::flaws::{Finding, Recollection};
pub use self::handover::Handover;
pub use self::header::Seal;
pub use self::layout::{GROUP_BLOCKS, Layout, Stripes, Sum};
pub use self::metadata::{File, Kept, Lane, MetadataRequest};
pub use self::open::{Headers, OpenFailure, Opened, Opening};
pub use self::repair::Order;
pub use self::trouble::Trouble;
pub use self::verdict::{Docket, Evidence, FileRun, FileTimes, Verdicts};
pub use self::volume::{ChecksummedVolume, Protection};

/// Whether rebuilt blocks are written to the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Writing {
    #[default]
    Freely,
    /// Under `ro`: only on an order, or once the file system has written too.
    WhenAsked,
    Never,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// `repair=auto`.
    pub repairs_mismatches: bool,
    pub writing: Writing,
    /// Whether the driver takes each `Docket` to the files. Otherwise what differs is undecided.
    pub has_judge: bool,
    /// How the flush before the checksums were opened failed.
    pub failed_flush: Option<rustix::io::Errno>,
}

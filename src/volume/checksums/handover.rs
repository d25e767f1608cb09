//! Makes a copy of the stored checksums fit another disk: a mirror, or a disk that has moved.

use rustix::io::Errno;

use super::doubt::Lapse;
use super::header::{Header, Seal, Session};
use super::metadata::Perform;
use super::open::{Headers, OpenFailure};
use super::stored;
use super::summary::Entry;
use crate::drive::DeviceShape;
use crate::units::{BLOCK, Block, BlockSet, Size, Time};

/// How the checksums of a volume differ from those of another disk with the same contents.
#[derive(Clone, Debug)]
pub struct Handover {
    pub(super) header: Header,
    /// The blocks whose checksums are not the other disk's.
    pub(super) written: BlockSet,
    pub(super) has_parity: bool,
}

impl Handover {
    /// For a disk that may be the one that `stored` describes, or a copy that has gone its own way.
    /// Unless `is_same`, no file time proves anything about it.
    pub fn to_lookalike(stored: &Headers, is_same: bool, has_parity: bool) -> Option<Self> {
        let mut header = stored.header()?.clone();
        if !is_same {
            let lapse = Lapse {
                cause: "the disk may be a copy of the one that these checksums were made for"
                    .into(),
                runs: vec![(Block(0), header.layout(BLOCK).disk().end)],
                gaps: Vec::new(),
                unchanged_before: None,
                changed_after: header.session.map_or(Time(0), |session| session.current_at),
                has_shrunk: false,
            };
            lapse.follow(&mut header.lapses);
        }
        Some(Self { header, written: BlockSet::default(), has_parity })
    }

    /// `perform` works on the copy, whose folder has `seal`. The disk has `size`, and is the same as
    /// far as the original goes.
    pub fn apply(
        self,
        size: Option<Size>,
        seal: Seal,
        perform: Perform<'_>,
    ) -> Result<(), OpenFailure> {
        let Self { mut header, mut written, has_parity } = self;
        let layout = header.layout(BLOCK);
        if Headers::load(perform)?.header().is_none_or(|copied| copied.id != header.id) {
            return Err(Errno::IO.into());
        }
        let (mut summary, _) = stored::load_summary(layout, perform)?;
        let size = size.unwrap_or(header.disk_size());
        written.insert(layout.changed_by_resizing(DeviceShape { size, sector: BLOCK }));
        stored::forget(&layout, &mut summary, &written, perform);
        header.set_disk_size(size);
        header.parity.id = if has_parity { header.parity.id } else { 0 };
        header.session = header.session.map(|session| Session { seal, ..session });
        let layout = header.layout(BLOCK);
        let change = if has_parity { |entry| entry } else { Entry::without_parity };
        Ok(stored::commit(&layout, &mut header, &mut summary.converted(layout, change), perform)?)
    }
}

//! Writes zeros over damage in free space, and never over a block that has come into use.
//!
//! What a file system says is free may be in use a moment later. But it cannot put anything there
//! without writing through the volume. So writes are watched from before it is asked, and a block that
//! has been written since is left alone. A write that arrives later still is carried out after the zeros.

use crate::drive::Outcome;
use crate::task::Context;
use crate::task::stream::blocks_of;
use crate::units::{BlockRange, BlockSet, Size, VolumeOffset};
use crate::volume::{Request, RequestId};

/// The top two bits of its requests, which tell them from the foreground's and the streams'.
const OWN_REQUEST: u64 = 3 << 62;
/// A multiple of any physical sector.
const LONGEST_WRITE: Size = Size::mib(4);

/// Ranges here count the volume's blocks.
#[derive(Debug, Default)]
pub struct Clearing {
    /// The damaged blocks that nothing has been written to since the watch began.
    unwritten: BlockSet,
    /// The foreground's writes that are unanswered.
    writing: Vec<(RequestId, BlockRange)>,
    due: BlockSet,
    is_writing: bool,
}

impl Clearing {
    /// It must come before the file system is asked.
    pub fn watch(&mut self, blocks: BlockSet) {
        self.unwritten = blocks.without(&self.writing.iter().map(|write| write.1).collect());
    }

    pub fn note_request(&mut self, id: RequestId, request: &Request) {
        let (offset, len) = match request {
            Request::Write { offset, data } => (offset.0, Size::of(data)),
            Request::Zero { offset, len } => (offset.0, *len),
            Request::Read { .. } | Request::Flush => return,
        };
        let blocks = blocks_of(&(offset..offset.saturating_add(len.0)));
        self.writing.push((id, blocks));
        self.unwritten.remove(blocks);
        self.due.remove(blocks);
    }

    /// Ends the watch, and returns those of `free` that are still so.
    pub fn take_unwritten(&mut self, free: &BlockSet) -> BlockSet {
        let unwritten = std::mem::take(&mut self.unwritten);
        free.runs().flat_map(|run| unwritten.runs_in(run)).collect()
    }

    pub fn clear(&mut self, blocks: BlockSet) {
        self.due = blocks;
    }

    pub fn is_idle(&self) -> bool {
        self.due.is_empty() && !self.is_writing
    }

    pub fn has_work(&self) -> bool {
        !self.due.is_empty() && !self.is_writing
    }

    /// Each run goes as one write, because a drive cannot write part of a bad physical sector.
    pub fn poll(&mut self, cx: &mut Context) {
        let Some(run) = self.due.runs().next().filter(|_| !self.is_writing) else { return };
        let blocks = run.intersect(BlockRange::at(run.start, LONGEST_WRITE.blocks()));
        self.due.remove(blocks);
        self.is_writing = true;
        let offset = VolumeOffset(blocks.start.offset().0);
        let zeros = vec![0; blocks.extent().len.min(cx.volume.size() - Size(offset.0)).as_usize()];
        cx.volume.write_first(cx.now, RequestId(OWN_REQUEST), offset, zeros.into(), cx.scheduler);
    }

    /// Returns whether the request was its own. Reading the blocks again tells whether it worked.
    pub fn take_reply(&mut self, id: RequestId, _: &Outcome) -> bool {
        if let Some(index) = self.writing.iter().position(|write| write.0 == id) {
            self.writing.swap_remove(index);
        }
        self.is_writing &= id.0 != OWN_REQUEST;
        id.0 == OWN_REQUEST
    }
}

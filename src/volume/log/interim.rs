//! Saving the parity of a segment that is still open, in the place where its full parity will go.
//!
//! The chunks that it covers are flushed first. Parity that reached the platter without them
//! would rebuild nothing, and would have replaced parity that did.

use bytes::Bytes;

use super::append::Flow;
use super::layout::Segment;
use super::{Log, Purpose};
use crate::device::{Buffer, Operation};
use crate::units::{Span, Time};

/// Parity is saved this long after the first write that it lacks.
const LINGER: Span = Span::secs(2);

/// Parity that waits for the blocks that it covers to be durable.
pub struct Interim {
    bytes: Bytes,
    covers: usize,
    taken: Time,
    flushing: bool,
}

impl Log {
    pub(super) fn parity_due(&self) -> Option<Time> {
        let waiting = self.streams.iter().filter(|stream| stream.interim.is_none());
        Some(waiting.filter_map(|stream| stream.unsaved_since).min()? + LINGER)
    }

    pub(super) fn advance_parity(&mut self, now: Time) {
        for flow in [Flow::Fresh, Flow::Moved] {
            let stream = &mut self.streams[flow as usize];
            let Some(segment) = stream.filling.segment else { continue };
            if stream.interim.is_none()
                && self.has_checkpointed
                && stream.unsaved() > 0
                && (*stream.unsaved_since.get_or_insert(now) + LINGER <= now || self.closing)
            {
                let bytes = Buffer::copy_of(stream.parity.bytes()).freeze();
                stream.interim =
                    Some(Interim { bytes, covers: stream.sealed(), taken: now, flushing: false });
            }
            let unwritten = self.first_buffered(segment);
            if let Some(interim) = &mut self.streams[flow as usize].interim
                && unwritten.is_none_or(|first| {
                    first >= self.layout.start_of(segment).plus(interim.covers as u64)
                })
                && !std::mem::replace(&mut interim.flushing, true)
            {
                self.send(Operation::Flush, Purpose::BeforeParity(flow, segment));
            }
        }
    }

    /// What the interim parity of `segment` covers is durable.
    pub(super) fn write_parity(&mut self, flow: Flow, segment: Segment) {
        let stream = &mut self.streams[flow as usize];
        let is_current = stream.filling.segment == Some(segment) && self.failure.is_none();
        let Some(Interim { bytes, covers, taken, .. }) = stream.interim.take_if(|_| is_current)
        else {
            return;
        };
        stream.saved = covers;
        stream.unsaved_since = (stream.unsaved() > 0).then_some(taken);
        let start = self.layout.parity(segment).start.offset();
        self.send(Operation::write(start, bytes), Purpose::Parity(flow, segment));
    }

    /// No data was at stake, so a failure leaves the volume writable.
    pub(super) fn parity_written(&mut self, flow: Flow, segment: Segment, succeeded: bool) {
        let stream = self.stream(flow);
        if !succeeded {
            self.examine(self.layout.parity(segment), true);
        } else if stream.unsaved() == 0 && !stream.is_gathering() && self.failure.is_none() {
            // Writing has stopped, so nothing else would make it durable.
            self.send(Operation::Flush, Purpose::AfterParity(flow));
        }
    }
}

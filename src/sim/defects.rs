//! A simulated disk's bad and slow sectors.

use crate::units::{DeviceOffset, Extent, Size, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Defect {
    pub extent: Extent,
    /// How long the drive rereads it, once for each command.
    pub retry: Span,
    /// Whether it then reads after all.
    pub is_readable: bool,
    /// It is made of physical sectors of this size. A write to part of one must read the rest.
    pub sector: Size,
}

impl Defect {
    /// Most server drives limit their error recovery to 7 s, and the rest take longer.
    pub fn bad(extent: Extent) -> Self {
        Self { extent, retry: Span::secs(7), is_readable: false, sector: Size(1) }
    }

    pub fn slow(extent: Extent) -> Self {
        Self { retry: Span::secs(1), is_readable: true, ..Self::bad(extent) }
    }

    fn is_split_at(&self, offset: DeviceOffset) -> bool {
        (self.extent.start..self.extent.end()).contains(&offset)
            && !(offset - self.extent.start).0.is_multiple_of(self.sector.0)
    }
}

#[derive(Debug, Default)]
pub struct Defects(Vec<Defect>);

impl Defects {
    pub fn add(&mut self, defect: Defect) {
        self.0.push(defect);
    }

    /// The worst that a read of `extent` meets.
    pub fn met_by_read(&self, extent: Extent) -> Option<Defect> {
        let met = self.0.iter().filter(|defect| defect.extent.overlaps(extent));
        met.max_by_key(|defect| (!defect.is_readable, defect.retry)).copied()
    }

    /// One that a write of `extent` fails on.
    pub fn met_by_write(&self, extent: Extent) -> Option<Defect> {
        let is_split =
            |own: &Defect| own.is_split_at(extent.start) || own.is_split_at(extent.end());
        self.0.iter().copied().find(|defect| !defect.is_readable && is_split(defect))
    }

    /// A write makes the drive remap the sectors under it.
    pub fn remap(&mut self, written: Extent) {
        let outside = self.0.iter().flat_map(|&defect| {
            let own = defect.extent;
            let before = Extent::between(own.start, own.end().min(written.start));
            let after = Extent::between(own.start.max(written.end()), own.end());
            [before, after].map(|extent| Defect { extent, ..defect })
        });
        self.0 = outside.filter(|part| part.extent.len > Size::ZERO).collect();
    }
}

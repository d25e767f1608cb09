//! Cuts long work into slices, so that no request waits long for the processor.
//!
//! Work is counted in blocks that are hashed or copied, which takes a microsecond or two. A turn
//! that an event brings about has no slice. A worker that finds none left asks for another turn,
//! which comes as soon as the engine has seen to its requests.

#[derive(Default)]
pub struct Slice {
    left: u64,
    is_wanted: bool,
}

impl Slice {
    pub fn of(work: u64) -> Self {
        Self { left: work, is_wanted: false }
    }

    /// Whether work may go on. Ask only with work in hand, since a refusal asks for another turn.
    pub fn allows_more(&mut self) -> bool {
        self.is_wanted |= self.left == 0;
        self.left > 0
    }

    pub fn spend(&mut self, work: u64) {
        self.left = self.left.saturating_sub(work);
    }

    /// Spends `work`, if work may go on.
    pub fn take(&mut self, work: u64) -> bool {
        let allows = self.allows_more();
        self.spend(work);
        allows
    }

    pub fn left(&self) -> u64 {
        self.left
    }

    pub fn is_another_wanted(&self) -> bool {
        self.is_wanted
    }
}

// MOVED
impl super::Engine {
    /// How many passes the scrub has completed.
    pub fn passes(&self) -> u64 {
        self.scrub.record().passes
    }
}

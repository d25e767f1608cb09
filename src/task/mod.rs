//! Background tasks.

mod damage;
pub mod mirror;
mod read_back;
mod scrub;
pub mod stream;

pub use damage::{Damage, DamageLog};
pub use read_back::{Misread, ReadBack};
pub use scrub::{Control, Pass, PassEnd, Scrub, ScrubRecord, Tally};

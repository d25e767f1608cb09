//! Background tasks.

mod damage;
pub mod mirror;
mod scrub;

pub use damage::{Damage, DamageLog};
pub use scrub::{Control, Pass, PassEnd, Scrub, ScrubRecord, Tally};

//! Background tasks.

mod damage;
mod scrub;

pub use damage::{Damage, DamageLog};
pub use scrub::{Control, Pass, PassEnd, Scrub, ScrubRecord, Tally};

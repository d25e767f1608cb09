//! The scheduler: foreground order, gap search, idle policy and the blocks that tasks want.

mod block_set;
mod policy;

pub use block_set::BlockSet;
pub use policy::{Depth, IdleMode, Order, Policy, UnknownOrder, Window};

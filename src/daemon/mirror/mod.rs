//! The daemon's side of the mirror.

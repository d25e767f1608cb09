//! Repairing damage.

//! Integrity through real mounts.

//! Scan through real mounts.

//! Stream through real mounts.

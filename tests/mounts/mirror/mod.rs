//! Mirror through real mounts.

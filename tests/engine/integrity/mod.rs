//! Integrity in virtual time.

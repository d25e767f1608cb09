//! Stream in virtual time.

//! The scanner process: file walk, extent map and engines.

//! Readers and writers for the files that meters and utilities produce.

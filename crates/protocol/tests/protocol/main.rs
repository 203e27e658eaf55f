//! The crate as its users see it. One binary, so that it is linked once.

#![cfg(test)]

mod honest;
mod world;

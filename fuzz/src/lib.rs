//! The entry points of the decoders' property tests, for libFuzzer. `fuzz/run` runs them.

// The helpers serve many more tests than these.
#![allow(dead_code)]

#[path = "../../crates/formats/tests/formats/file_targets.rs"]
mod file_targets;
#[path = "../../crates/ports/tests/ports/frames.rs"]
mod frames;
#[path = "../../crates/protocol/tests/protocol/home.rs"]
mod home;
#[path = "../../crates/framing/tests/framing/target.rs"]
mod line;
#[path = "../../crates/formats/tests/formats/pack.rs"]
mod pack;
#[path = "../../crates/ports/tests/ports/target.rs"]
mod port;
#[path = "../../crates/protocol/tests/protocol/spec.rs"]
mod spec;
#[path = "../../crates/protocol/tests/protocol/spec_suites.rs"]
mod spec_suites;
#[path = "../../crates/protocol/tests/protocol/targets.rs"]
mod targets;
#[path = "../../crates/protocol/tests/protocol/world.rs"]
mod world;

macro_rules! export {
    ($($target:ident)*) => {$(
        pub fn $target(data: &[u8]) {
            targets::$target(data);
        }
    )*};
}

export!(station meter payload messages credentials command link relay han saved sealing);

pub fn serial(data: &[u8]) {
    line::serial(data);
}

pub fn text(data: &[u8]) {
    file_targets::text(data);
}

pub fn archive(data: &[u8]) {
    file_targets::archive(data);
}

pub fn ports(data: &[u8]) {
    port::ports(data);
}

/// Now and then puts a seed in the place of an input. The seeds are made by code, not kept as files.
pub fn mutate_port(data: &mut [u8], size: usize, max_size: usize, random: u32) -> usize {
    static SEEDS: std::sync::LazyLock<Vec<Vec<u8>>> = std::sync::LazyLock::new(port::seeds);
    match SEEDS.get(random as usize % (50 * SEEDS.len())) {
        Some(seed) if seed.len() <= max_size => {
            data[..seed.len()].copy_from_slice(seed);
            seed.len()
        }
        _ => libfuzzer_sys::fuzzer_mutate(data, size, max_size),
    }
}

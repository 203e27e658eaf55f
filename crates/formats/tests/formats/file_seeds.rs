//! The fuzz targets for files, on their seeds and on damaged copies of them.

use std::fs;

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::file_targets;

fn run(name: &str, target: fn(&[u8]) -> usize) {
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[1; 32]);
    let mut below = |bound: usize| random.next_u32() as usize % bound;
    let folder = fs::read_dir(format!("../../fuzz/seeds/{name}")).unwrap();
    let mut paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    assert!(paths.len() >= 3);
    for path in paths {
        let seed = fs::read(&path).unwrap();
        assert!(target(&seed) > 0, "{} has no readings", path.display());
        for _ in 0..100 {
            let mut bytes = seed.clone();
            for _ in 0..=below(3) {
                let (to, from) = (below(bytes.len()), below(seed.len()));
                let patch = &seed[from..seed.len().min(from + below(6))];
                bytes.splice(to..bytes.len().min(to + below(4)), patch.iter().copied());
            }
            target(&bytes);
        }
    }
}

#[test]
fn damaged_text_gives_valid_readings_or_an_error() {
    run("text", file_targets::text);
}

#[test]
fn damaged_archives_give_valid_readings_or_an_error() {
    run("archive", file_targets::archive);
}

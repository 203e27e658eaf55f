#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| gridseal_fuzz::sealing(data));

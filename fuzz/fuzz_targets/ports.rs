#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| gridseal_fuzz::ports(data));
libfuzzer_sys::fuzz_mutator!(
    |data: &mut [u8], size: usize, max_size: usize, random: u32| {
        gridseal_fuzz::mutate_port(data, size, max_size, random)
    }
);

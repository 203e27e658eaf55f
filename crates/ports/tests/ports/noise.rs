//! Every protocol on a bad line.

use gridseal_ports::{Content, Decoder, Protocol};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::frames::*;
use crate::support::*;
use crate::target::{ports, seeds};

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

#[test]
fn noise_and_cuts_cost_only_the_frames_that_they_hit() {
    for (name, frame) in FAMILIES {
        for seed in 0..20 {
            let cut = frame(1015);
            let cut = &cut[..cut.len() * (1 + seed as usize) / 30];
            let (lead, gap) = (noise(seed, 300), noise(seed + 100, 300));
            let bytes = [
                &lead,
                &frame(1000),
                &gap,
                &frame(1010),
                cut,
                &frame(1020),
                &frame(1030),
                &lead,
            ]
            .concat();
            assert_eq!(
                imports(&bytes, &with_keys()),
                [1000, 1010, 1020, 1030],
                "{name} {seed}"
            );
        }
    }
}

#[test]
fn no_flipped_bit_gives_a_wrong_register() {
    // Mode D has only its parity.
    for (name, frame) in FAMILIES.into_iter().filter(|(name, _)| *name != "mode-d") {
        // Every third bit, which is each of the eight in turn.
        for bit in (0..8 * frame(5_001_010).len()).step_by(3) {
            let mut hit = frame(5_001_010);
            hit[bit / 8] ^= 1 << (bit % 8);
            let found = imports(
                &[frame(5_001_000), hit, frame(5_001_020), frame(5_001_030)].concat(),
                &with_keys(),
            );
            assert!(
                found
                    .iter()
                    .all(|value| [0, 10, 20, 30].map(|rise| 5_001_000 + rise).contains(value)),
                "{name} {bit}: {found:?}"
            );
            assert_eq!(found.last(), Some(&5_001_030), "{name} {bit}");
        }
    }
}

#[test]
fn a_digit_that_passes_a_weak_check_is_caught_by_its_neighbours() {
    let families: [Family; 2] = [|wh| tic(&historic_lines(wh)), |wh| mode_d(&iec_lines(wh))];
    for frame in families {
        let found = |values: &[u32]| {
            imports(
                &values.iter().flat_map(|wh| frame(*wh)).collect::<Vec<_>>(),
                &with_keys(),
            )
        };
        assert_eq!(found(&[5000, 5001, 5902, 5003]), [5000, 5001, 5003]);
        assert_eq!(found(&[5000, 5001, 4002, 5003]), [5000, 5001, 5003]);
        assert_eq!(found(&[39_005_000, 5001, 5002]), [5001, 5002]);
        assert_eq!(found(&[5000, 5001, 39_005_002]), [5000, 5001]);
        // A true leap, and a true reset.
        assert_eq!(
            found(&[5000, 5001, 39_005_000, 39_005_001, 7, 8]),
            [5000, 5001, 39_005_000, 39_005_001, 7, 8]
        );
    }
}

#[test]
fn seven_bits_with_parity_are_heard_on_a_line_of_eight() {
    for bytes in [
        mode_c(&iec_lines(1234)),
        mode_d(&iec_lines(1234)),
        tic(&historic_lines(1234)),
    ] {
        let mut with_parity = with_parity(bytes.clone());
        assert_eq!(imports(&with_parity, &with_keys()), [1234]);
        let digit = bytes
            .windows(3)
            .position(|digits| digits == b"234")
            .unwrap();
        with_parity[digit] ^= 1;
        assert_eq!(imports(&with_parity, &with_keys()), [0; 0]);
    }
}

#[test]
fn mere_noise_is_not_taken_for_frames() {
    assert_eq!(decode(&noise(1, 256 * 1024), &with_keys()), []);
}

#[test]
fn an_endless_frame_is_given_up_at_the_limit() {
    let endless: [(&[u8], Vec<u8>); 3] = [
        (b"\x1b\x1b\x1b\x1b\x01\x01\x01\x01", vec![0x71; 100]),
        (b"/TST5\r\n\x02", b"1.8.0(1*kWh)\r\n".into()),
        (b"", hdlc_frame(&[0; 100], false)),
    ];
    for (head, tail) in endless {
        let mut decoder = Decoder::new(&with_keys());
        let bytes = [head, &tail.repeat(20_000 / tail.len())].concat();
        let heard = decoder.push(&bytes);
        assert!(
            matches!(&heard[0].content, Content::Damaged(why) if why.contains("16 KiB")),
            "{heard:?}"
        );
        assert_eq!(decoder.noise(), bytes.len());
    }
}

#[test]
fn lists_that_nest_without_end_are_refused() {
    assert_dropped(&sml_frame(&[0x71; 10_000]), &with_keys(), "malformed");
    assert_dropped(
        &hdlc(&notification(&[], &[2, 1].repeat(5000)), 1000).concat(),
        &with_keys(),
        "malformed",
    );
}

#[test]
fn the_seeds_of_the_fuzz_target_get_as_far_as_telegrams_of_every_protocol() {
    use Protocol::*;
    let mut heard = Vec::new();
    for (number, seed) in seeds().iter().enumerate() {
        let protocols = ports(seed);
        assert!(!protocols.is_empty(), "seed {number}");
        heard.extend(protocols);
    }
    for protocol in [P1, Iec62056, Dlms, Sml, Tic, Modbus] {
        assert!(heard.contains(&protocol), "{protocol:?}");
    }
}

#[test]
fn a_frame_may_come_one_byte_at_a_time() {
    for (name, frame) in FAMILIES {
        let (bytes, mut decoder) = (frame(1234), Decoder::new(&with_keys()));
        let mut heard: Vec<_> = bytes
            .chunks(1)
            .flat_map(|byte| decoder.push(byte))
            .collect();
        heard.extend(decoder.finish());
        let contents = Vec::from_iter(heard.into_iter().map(|heard| heard.content));
        assert_eq!(contents, decode(&bytes, &with_keys()), "{name}");
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn changed_seeds_do_no_harm(
        mut data in proptest::sample::select(seeds()),
        changes in proptest::collection::vec(any::<(prop::sample::Index, u8, bool)>(), 1..5),
    ) {
        for (place, byte, inserts) in changes {
            let place = 1 + place.index(data.len() - 1);
            data.splice(place..place + usize::from(!inserts), [byte]);
        }
        ports(&data);
    }
}

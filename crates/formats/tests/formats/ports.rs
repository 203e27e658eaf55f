//! Captures of ports: how they are recognised, and what is said when they give nothing.

use std::io::{self, Read};

use gridseal_formats::{Error, Obstacle, ReadOptions};
use gridseal_protocol::reading::Quantity::Import;

use crate::frames::{self, FAMILIES};
use crate::support::*;

fn keyed() -> ReadOptions {
    with(|o| o.live.key = frames::KEY.parse().ok())
}

fn port(change: impl FnOnce(&mut ReadOptions)) -> ReadOptions {
    with(|o| {
        o.live.is_port = true;
        change(o);
    })
}

#[test]
fn each_family_is_recognised_from_the_middle_of_a_frame_and_sampled() {
    let formats = "p1 p1 dlms dlms dlms dlms sml iec62056-21 iec62056-21 tic tic".split(' ');
    for ((name, frame), format) in FAMILIES.into_iter().zip(formats) {
        let whole: Vec<_> = (1001..=1005).flat_map(frame).collect();
        let found = read_with([&frame(1000)[30..], &whole].concat(), &keyed());
        assert_eq!(found.values(Import), [1001, 1005], "{name}");
        assert_eq!(
            (&found.summary["format"], &found.summary["import_wh"]),
            (&format.into(), &1005.into()),
            "{name}"
        );
    }
}

#[test]
fn a_swap_is_noticed_even_from_one_protocol_to_another() {
    let input = [
        frames::mode_c(&frames::iec_lines(5000)),
        frames::sml_frame(&frames::sml_messages(9000)),
    ];
    let found = try_read(input[0].as_slice().chain(&input[1][..]), &port(|_| {})).unwrap();
    let marks: Vec<_> = found
        .of(Import)
        .iter()
        .map(|r| (r.value, r.restarted))
        .collect();
    assert_eq!(marks, [(5_000_000, false), (9_000_000, true)]);
}

#[test]
fn what_stands_in_the_way_is_told_apart() {
    let obstacle = |bytes: &[u8], key: Option<&str>| {
        read_with(
            bytes,
            &port(|o| o.live.key = key.and_then(|key| key.parse().ok())),
        )
        .obstacle
    };
    let encrypted = frames::encrypted(0x30, &frames::dlms_list(5));
    assert_eq!(obstacle(b"", None), Some(Obstacle::NoBytes));
    assert_eq!(
        obstacle(&frames::noise(1, 5000), None),
        Some(Obstacle::NoFrames)
    );
    assert_eq!(obstacle(&encrypted, None), Some(Obstacle::NoKey));
    assert!(matches!(
        obstacle(&encrypted, Some(frames::AUTH_KEY)),
        Some(Obstacle::WrongKey(_))
    ));
    assert_eq!(
        obstacle(&frames::sml_frame(&frames::sml_list(&[])), None),
        Some(Obstacle::NoEnergy)
    );
    assert_eq!(obstacle(&encrypted, Some(frames::KEY)), None);
}

#[test]
fn endless_frames_are_refused_at_the_limit() {
    let header = [
        0xdb, 8, b'T', b'S', b'T', 0, 0, 0, 0, 0, 0x82, 0x01, 0, 0x20,
    ];
    let endless: [(&[u8], Vec<u8>); 6] = [
        (b"", frames::hdlc_frame(&[0; 100], false)),
        (b"", frames::mbus(&[0; 200], 100).remove(0)),
        (&header[..10], vec![0x82]),
        (b"\x1b\x1b\x1b\x1b\x01\x01\x01\x01", vec![0x77]),
        (
            &frames::tic(b"ADCO 012345678901")[..22],
            b"\nPAPP 00740 ,\r".into(),
        ),
        (b"/TST5\r\n\x02", b"1.8.0(1*kWh)\r\n".into()),
    ];
    for (head, tail) in endless {
        let bytes = [head, &tail.repeat(300_000 / tail.len())].concat();
        let mut input = io::Cursor::new(&bytes);
        let outcome = try_read(&mut input, &port(|_| {}));
        assert!(
            matches!(&outcome, Err(Error::Limit(why)) if why.contains("256 KiB")),
            "{outcome:?}"
        );
        assert!(input.position() <= 258 * 1024);
    }
}

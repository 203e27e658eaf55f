//! What a listener learns from a thousand sessions of one meter.

use std::collections::HashSet;

use gridseal_protocol::frame::FrameKind;
use gridseal_protocol::{Now, Suite};

use crate::world::{World, client, contains};

/// The length of each field after the type byte. A time, which may repeat, is given as 0.
fn layout(kind: FrameKind) -> &'static [usize] {
    match kind {
        FrameKind::Start(Suite::Peas | Suite::Ban) => &[32, 0, 8, 8, 4],
        FrameKind::Reply(Suite::Peas | Suite::Ban) => &[32, 0, 8],
        FrameKind::Start(Suite::Laka) => &[32, 0, 8, 8, 12, 8, 4],
        FrameKind::Reply(Suite::Laka) => &[32, 0, 12, 8],
        FrameKind::Start(Suite::Salem) => &[32, 0, 8, 32, 32, 4],
        FrameKind::Reply(Suite::Salem) => &[32, 0, 8, 32, 32],
        FrameKind::TimeAsk => &[32, 4],
        FrameKind::TimeAnswer => &[8, 8, 12],
        FrameKind::Record => &[8, 12, 12],
        FrameKind::Ack => &[12],
    }
}

fn nothing_links_the_sessions_of(suite: Suite) {
    let mut world = World::new();
    let profile = world.enrol(suite);
    let mut capture = Vec::new();
    for session in 0..1000 {
        let mut meter = client(&profile);
        if session % 10 == 0 {
            let mut unset = client(&profile);
            unset.send(b"").unwrap();
            let ask = unset
                .poll_transmit(
                    Now {
                        unix: 0,
                        ..world.now
                    },
                    &mut world.rng,
                )
                .unwrap();
            capture.extend([world.answer(&ask).unwrap(), ask]);
        }
        capture.extend(world.deliver(&mut meter, b"same payload"));
        capture.extend(world.deliver(&mut meter, b"same payload"));
        world.advance_secs(session % 2 * 5);
    }
    assert_eq!(capture.len(), 6200);

    let (certificate, mut seen) = (profile.credential.certificate(), HashSet::new());
    let identifiers = [
        certificate.name().as_bytes(),
        &certificate.serial().0,
        &profile.handle.0,
    ];
    for frame in &capture {
        assert!(
            identifiers
                .iter()
                .all(|identifier| !contains(frame, identifier))
        );
        let mut rest = &frame[1..];
        for &len in layout(FrameKind::of(frame).unwrap()) {
            let field = rest.split_off(..if len == 0 { 4 } else { len }).unwrap();
            assert!(
                len == 0 || seen.insert(field),
                "a field repeats in {frame:02x?}"
            );
        }
        assert!(rest.is_empty());
    }
}

#[test]
fn peas() {
    nothing_links_the_sessions_of(Suite::Peas);
}

#[test]
fn laka() {
    nothing_links_the_sessions_of(Suite::Laka);
}

#[test]
fn salem() {
    nothing_links_the_sessions_of(Suite::Salem);
}

#[test]
fn ban() {
    nothing_links_the_sessions_of(Suite::Ban);
}

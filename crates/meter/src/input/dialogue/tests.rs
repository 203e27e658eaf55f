//! Dialogues with meters that make sense on one line only, on virtual time.

use std::io;
use std::time::{Duration, Instant};

use gridseal_formats::{ReadOptions, Reader};
use gridseal_ports::modbus::Map;
use gridseal_protocol::reading::Quantity;

use super::{Plan, hold};
use crate::agent::Until;
use crate::input::HowToRead;
use crate::input::line::Line;
use crate::input::port::Port;
use crate::input::tap::Outlet;

#[path = "../../../../ports/tests/ports/frames.rs"]
mod frames;

const TICK: Duration = Duration::from_millis(50);
/// When the cable is pulled.
const END: Duration = Duration::from_secs(300);

/// Is told the time, the agent's line and what the agent has sent. It says what it sends, and on
/// which line.
type Meter = Box<dyn FnMut(Duration, Line, &[u8]) -> Option<(Line, Vec<u8>)> + Send>;

struct Cable {
    meter: Meter,
    started: Instant,
    elapsed: Duration,
    line: Line,
    sent: Vec<u8>,
}

impl Port for Cable {
    fn is_serial(&self) -> bool {
        true
    }

    fn set_line(&mut self, line: Line) -> io::Result<()> {
        self.line = line;
        Ok(())
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.sent.extend(bytes);
        Ok(())
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        self.elapsed += TICK;
        if self.elapsed > END {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let with_parity = |byte: &u8| byte | (byte.count_ones() as u8 & 1) << 7;
        Ok(
            match (self.meter)(self.elapsed, self.line, &std::mem::take(&mut self.sent)) {
                None => Vec::new(),
                Some((line, bytes)) if line == self.line => bytes,
                Some((line, bytes))
                    if !line.has_eight_bits && self.line == Line::plain(line.baud) =>
                {
                    bytes.iter().map(with_parity).collect()
                }
                Some((_, bytes)) => frames::noise(self.elapsed.as_secs(), bytes.len()),
            },
        )
    }

    fn now(&self) -> Instant {
        self.started + self.elapsed
    }
}

impl Outlet for Vec<u8> {
    fn pass(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.extend(bytes);
        Ok(())
    }
}

/// The Wh of each import that the reader then finds.
fn imports(
    meter: Meter,
    until: Until,
    change: impl FnOnce(&mut HowToRead),
) -> io::Result<Vec<u64>> {
    let mut how: HowToRead = gridseal_process::settings::defaults();
    how.read.live.key = frames::KEY.parse().ok();
    change(&mut how);
    let mut options: ReadOptions = how.read.clone();
    (options.live.is_port, options.live.report_interval) = (true, Some(0));

    let (line, started, mut passed) = (Line::plain(38_400), Instant::now(), Vec::new());
    let mut cable = Cable {
        meter,
        started,
        elapsed: Duration::ZERO,
        line,
        sent: Vec::new(),
    };
    hold(
        &mut cable,
        &Plan {
            how,
            until,
            reporting: Default::default(),
        },
        &mut passed,
    )?;
    let import = |event| match event {
        Ok(gridseal_formats::Event::Reading { reading, .. })
            if reading.channel.quantity == Quantity::Import =>
        {
            Some(reading.value / 1000)
        }
        _ => None,
    };
    Ok(Reader::new(&passed[..], &options)
        .unwrap()
        .filter_map(import)
        .collect())
}

/// Its register counts the seconds.
fn pushing(family: &str, line: Line, seconds: u64) -> Meter {
    let (_, frame) = frames::FAMILIES
        .into_iter()
        .find(|(name, _)| *name == family)
        .unwrap();
    Box::new(move |now, _, _| {
        (now.subsec_millis() == 0 && now.as_secs() % seconds == 0)
            .then(|| (line, frame(now.as_secs() as u32)))
    })
}

#[test]
fn the_line_of_a_meter_that_pushes_is_found_and_kept() {
    for (family, line, seconds, found_by) in [
        ("encrypted-p1", Line::plain(115_200), 10, 10),
        ("sml", Line::plain(9600), 1, 20),
        ("standard-tic", Line::text(9600), 2, 20),
        ("mbus", Line::even(2400), 5, 40),
        ("hdlc", Line::plain(2400), 10, 80),
        ("mode-d", Line::text(2400), 3, 60),
        ("historic-tic", Line::text(1200), 2, 70),
        ("hdlc-segments", Line::even(2400), 60, 240),
    ] {
        let found = imports(pushing(family, line, seconds), Until::Stopped, |_| {}).unwrap();
        assert!(
            found.first().is_some_and(|first| *first <= found_by),
            "{family}: {found:?}"
        );
        assert!(
            found
                .iter()
                .copied()
                .eq((found[0]..=300).step_by(seconds as usize)),
            "{family}: {found:?}"
        );
    }
}

#[test]
fn a_given_line_is_the_only_one_tried() {
    let with_line = |line: &'static str| {
        let meter = pushing("sml", Line::even(19_200), 1);
        imports(meter, Until::Stopped, |how| how.line = line.parse().ok())
            .unwrap()
            .len()
    };
    assert_eq!([with_line("19200-8E1"), with_line("9600-8n1")], [300, 0]);
}

/// Answers a request for `address` on `opening`, and sends its data at 9600 baud once it is told to.
fn mode_c(opening: Line, address: &'static str) -> Meter {
    let mut data_due = None;
    Box::new(move |now, line, sent| {
        if line == opening && sent == format!("/?{address}!\r\n").as_bytes() {
            return Some((opening, [sent, b"/TST5METER\r\n"].concat()));
        }
        if line == opening && sent == b"\x06050\r\n" {
            data_due = Some(now + Duration::from_millis(400));
        }
        data_due.take_if(|due| now >= *due)?;
        Some((
            Line::text(9600),
            frames::readout(&frames::iec_lines(now.as_secs() as u32)),
        ))
    })
}

#[test]
fn a_meter_that_waits_is_asked_and_followed_to_its_speed() {
    let (slow, fixed) = (Line::text(300), Line::text(9600));
    assert_eq!(
        imports(mode_c(slow, ""), Until::Delivered, |_| {}).unwrap(),
        [3]
    );
    assert!(
        imports(mode_c(slow, ""), Until::Stopped, |_| {})
            .unwrap()
            .len()
            > 25
    );
    assert!(
        imports(mode_c(fixed, ""), Until::Stopped, |_| {})
            .unwrap()
            .len()
            > 23
    );
    let addressed = |how: &mut HowToRead| how.iec_address = Some("77".into());
    assert_eq!(
        imports(mode_c(slow, "77"), Until::Delivered, addressed)
            .unwrap()
            .len(),
        1
    );
    assert!(
        imports(mode_c(slow, "77"), Until::Stopped, |_| {})
            .unwrap()
            .is_empty()
    );
}

/// An Eastron meter that never tells its serial number. Its first answer after `slow_from` is late.
fn sdm(line: Line, slow_from: Duration) -> Meter {
    let (mut answers, mut slow_from) = (Vec::new(), Some(slow_from));
    Box::new(move |now, agents_line, sent| {
        if let [1, 4, 0, address, ..] = *sent
            && agents_line == line
        {
            let kilowatt_hours: f32 = if address == 0x48 { 5.0 } else { 9.0 };
            let delay = slow_from.take_if(|from| now >= *from).map_or(0, |_| 3);
            let answer =
                frames::modbus(4, address.into(), &kilowatt_hours.to_be_bytes()).split_off(8);
            answers.push((now + Duration::from_secs(delay), answer));
        }
        let due = answers.iter().position(|(due, _)| now >= *due)?;
        Some((line, answers.remove(due).1))
    })
}

#[test]
fn the_line_of_a_modbus_meter_is_found_and_a_late_answer_does_no_harm() {
    let mapped = |how: &mut HowToRead| how.read.live.modbus = Map::built_in("sdm");
    let line = Line::even(2400);
    assert_eq!(
        imports(sdm(line, END), Until::Delivered, mapped).unwrap(),
        [5000]
    );
    let found = imports(sdm(line, Duration::from_secs(60)), Until::Stopped, mapped).unwrap();
    assert!(
        found.len() > 15 && found.iter().all(|value| *value == 5000),
        "{found:?}"
    );
    let error = imports(sdm(Line::plain(600), END), Until::Stopped, mapped).unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("no bytes have come from Modbus unit 1")
    );
}

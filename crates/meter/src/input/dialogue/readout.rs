//! Asks a meter for its readout, in modes A, B and C of IEC 62056-21.

use std::io;
use std::time::Duration;

use super::Plan;
use super::listen::Ear;
use crate::input::line::Line;

/// The standard opens at 300 baud. Meters on RS-485, and some others, have one fixed speed.
pub(super) const OPENINGS: [Line; 4] = [
    Line::text(300),
    Line::text(9600),
    Line::text(300),
    Line::text(2400),
];
/// By the digit or letter with which a meter offers them.
const SPEEDS: [u32; 7] = [300, 600, 1200, 2400, 4800, 9600, 19_200];

/// The standard allows 1.5 s, between messages and within them, and a request takes time to send.
const MAX_SILENCE: Duration = Duration::from_millis(2200);
/// A meter needs 200 ms before it listens. One that goes on by itself has mostly done so by then.
const TURNAROUND: Duration = Duration::from_millis(300);
/// An echo of the longest request, and the longest identification.
const MAX_GREETING: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Readout {
    Missing,
    /// It followed the identification by itself, as it would from a meter that just pushes.
    Unprompted,
    Acknowledged,
}

pub(super) fn ask(ear: &mut Ear, opening: Line, plan: &Plan) -> io::Result<Readout> {
    ear.port.set_line(opening)?;
    ear.start_afresh();
    let (frames, address) = (ear.frames, plan.how.iec_address.as_deref().unwrap_or(""));
    ear.port.send(format!("/?{address}!\r\n").as_bytes())?;

    let mut greeting = Vec::new();
    receive_until(ear, MAX_SILENCE, |bytes, _| {
        // A bridge that is set to eight bits leaves the parity in.
        greeting.extend(bytes.iter().map(|byte| byte & 0x7f));
        identification(&greeting).is_some() || greeting.len() > MAX_GREETING
    })?;
    let Some((offer, mut goes_on)) = identification(&greeting) else {
        return Ok(Readout::Missing);
    };
    let switch = |ear: &mut Ear, speed: usize| {
        ear.port.set_line(Line {
            baud: SPEEDS[speed],
            ..opening
        })
    };
    let mut readout = Readout::Unprompted;
    match offer {
        b'A'..=b'F' => switch(ear, usize::from(offer - b'A') + 1)?,
        b'0'..=b'6' if !goes_on => {
            receive_until(ear, TURNAROUND, |bytes, _| {
                goes_on = !bytes.is_empty();
                goes_on
            })?;
            if !goes_on {
                // A line that is given, or is a bridge's, stays as it is.
                let speed = match ear.port.is_serial()
                    && plan.how.line().is_none()
                    && opening.baud == SPEEDS[0]
                {
                    true => usize::from(offer - b'0'),
                    false => SPEEDS
                        .iter()
                        .position(|baud| *baud == opening.baud)
                        .unwrap_or(0),
                };
                acknowledge(ear, opening, speed)?;
                if SPEEDS.contains(&opening.baud) {
                    switch(ear, speed)?;
                }
                readout = Readout::Acknowledged;
            }
        }
        _ => {}
    }
    receive_until(ear, MAX_SILENCE, |_, ear| {
        ear.frames > frames || ear.is_swamped()
    })?;
    ear.pause();
    Ok(if ear.frames > frames {
        readout
    } else {
        Readout::Missing
    })
}

/// Asks for the data at `speed`, and waits until that has left: a USB adapter says so too early.
fn acknowledge(ear: &mut Ear, line: Line, speed: usize) -> io::Result<()> {
    let message = format!("\x060{speed}0\r\n");
    let (started, bits) = (ear.port.now(), 10 * message.len() as u32);
    ear.port.send(message.as_bytes())?;
    while ear.since(started)
        < Duration::from_secs(bits.into()) / line.baud + Duration::from_millis(20)
    {
        ear.receive()?;
    }
    Ok(())
}

/// The character that offers a speed, once the line that identifies the meter is whole, and
/// whether more has followed it.
fn identification(bytes: &[u8]) -> Option<(u8, bool)> {
    (0..bytes.len()).find_map(|start| {
        let [b'/', a, b, c, offer, rest @ ..] = &bytes[start..] else {
            return None;
        };
        let end = rest.iter().position(|byte| *byte == b'\n')?;
        [a, b, c]
            .iter()
            .all(|letter| letter.is_ascii_alphabetic())
            .then_some((*offer, end + 1 < rest.len()))
    })
}

/// Receives until `is_done`, or until nothing has come for `max_silence`.
fn receive_until(
    ear: &mut Ear,
    max_silence: Duration,
    mut is_done: impl FnMut(&[u8], &Ear) -> bool,
) -> io::Result<()> {
    let mut last_heard = ear.port.now();
    while ear.since(last_heard) < max_silence {
        let bytes = ear.receive()?;
        if is_done(&bytes, ear) {
            break;
        }
        if !bytes.is_empty() {
            last_heard = ear.port.now();
        }
    }
    Ok(())
}

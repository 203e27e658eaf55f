//! A meter's P1 port on a serial line.

use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::termios::{self, InputModes, OptionalActions};
use serial2::{CharSize, Parity, SerialPort, Settings};

/// Enough for one telegram of a meter that sends every ten seconds.
const LISTEN_FOR: Duration = Duration::from_secs(15);
const MAX_HEARD: usize = 32 * 1024;
/// Every telegram has an import register, and no wrong speed produces its code.
const SIGN_OF_LIFE: &[u8] = b":1.8.";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Line {
    /// DSMR 4 and 5, and their relatives
    #[value(name = "115200-8n1")]
    Fast,
    /// DSMR 2.2 and 3
    #[value(name = "9600-7e1")]
    Slow,
}

impl Line {
    fn apply(self, mut settings: Settings) -> io::Result<Settings> {
        settings.set_raw();
        settings.set_baud_rate(if self == Self::Fast { 115_200 } else { 9600 })?;
        if self == Self::Slow {
            settings.set_char_size(CharSize::Bits7);
            settings.set_parity(Parity::Even);
        }
        Ok(settings)
    }
}

pub(super) struct Port {
    serial: SerialPort,
    /// It has no speed or parity.
    pub(super) is_pseudo_terminal: bool,
}

impl Port {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let mut serial = SerialPort::open(path, |settings| Line::Fast.apply(settings))?;
        serial.set_read_timeout(Duration::from_secs(1))?;
        // Parity is the only check that a telegram has before DSMR 4.
        let mut modes = termios::tcgetattr(&serial)?;
        modes.input_modes |= InputModes::INPCK;
        termios::tcsetattr(&serial, OptionalActions::Now, &modes)?;
        // Some cables feed the meter's request line from these; others have neither.
        let _ = (serial.set_rts(true), serial.set_dtr(true));
        Ok(Self {
            serial,
            is_pseudo_terminal: path.canonicalize()?.starts_with("/dev/pts"),
        })
    }

    /// Sets the line to `given`, or else to the one on which a telegram is heard.
    pub(super) fn tune(self, given: Option<Line>) -> io::Result<impl Read> {
        let lines = given.map_or(vec![Line::Fast, Line::Slow], |line| vec![line]);
        let heard = find_line(&lines, |line| {
            let settings = line.apply(self.serial.get_configuration()?)?;
            self.serial.set_configuration(&settings)?;
            Ok(&self.serial)
        })?;
        Ok(Cursor::new(heard).chain(self))
    }
}

impl Read for Port {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.serial.read(buffer) {
                Err(error) if is_silence(&error) => {}
                outcome => return outcome,
            }
        }
    }
}

fn is_silence(error: &io::Error) -> bool {
    use ErrorKind::{Interrupted, TimedOut, WouldBlock};
    matches!(error.kind(), TimedOut | WouldBlock | Interrupted)
}

/// Leaves the port on the first of `lines` that gives sense, and returns what it heard there.
fn find_line<R: Read>(
    lines: &[Line],
    mut switch_to: impl FnMut(Line) -> io::Result<R>,
) -> io::Result<Vec<u8>> {
    for line in lines {
        let (mut port, started) = (switch_to(*line)?, Instant::now());
        let (mut heard, mut chunk) = (Vec::new(), [0; 1024]);
        while started.elapsed() < LISTEN_FOR && heard.len() < MAX_HEARD {
            match port.read(&mut chunk) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(length) => heard.extend(&chunk[..length]),
                Err(error) if is_silence(&error) => {}
                Err(error) => return Err(error),
            }
            if heard.windows(SIGN_OF_LIFE.len()).any(|w| w == SIGN_OF_LIFE) {
                return Ok(heard);
            }
        }
    }
    Err(io::Error::other(
        "no telegram is heard; check the cable and --p1-line, and that the port is switched on and not encrypted",
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_line_that_gives_a_telegram_is_kept_with_what_it_gave() {
        let telegram = b"/XYZ5\r\n\r\n1-0:1.8.1(00001.000*kWh)\r\n";
        let old_meter = |line| -> io::Result<Box<dyn Read>> {
            Ok(match line {
                Line::Fast => Box::new(io::repeat(0x80)),
                Line::Slow => Box::new(&telegram[..]),
            })
        };
        let heard = find_line(&[Line::Fast, Line::Slow], old_meter);
        assert_eq!(heard.unwrap(), telegram);
        let error = find_line(&[Line::Fast], old_meter).unwrap_err();
        assert!(error.to_string().contains("--p1-line"));
    }
}

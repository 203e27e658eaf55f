//! The two-way connection to a meter: a serial port, or a TCP connection to a bridge.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::termios::{self, InputModes, OptionalActions};
use serial2::{CharSize, SerialPort, Settings, StopBits};

use super::line::{Line, Parity};

/// How long one attempt to receive waits.
const TICK: Duration = Duration::from_millis(50);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const WRITE_TIMEOUT: Duration = Duration::from_secs(3);
/// Nearly all meters send every ten seconds or sooner, so a bridge that is silent for this long is gone.
const MAX_BRIDGE_SILENCE: Duration = Duration::from_secs(120);

/// Tests put a meter on virtual time in its place.
pub(super) trait Port: Send {
    /// Whether this end sets the line. Behind a bridge, it is set there.
    fn is_serial(&self) -> bool;

    fn set_line(&mut self, line: Line) -> io::Result<()>;

    fn send(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// What comes within a moment, which may be nothing. The end is [`ErrorKind::UnexpectedEof`].
    fn receive(&mut self) -> io::Result<Vec<u8>>;

    fn now(&self) -> Instant {
        Instant::now()
    }
}

pub(super) struct Serial {
    port: SerialPort,
    pub(super) is_pseudo_terminal: bool,
}

impl Serial {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let mut port = SerialPort::open(path, |mut settings: Settings| {
            settings.set_raw();
            Ok(settings)
        })?;
        port.set_read_timeout(TICK)?;
        port.set_write_timeout(WRITE_TIMEOUT)?;
        // Parity is the only check that some telegrams have.
        let mut modes = termios::tcgetattr(&port)?;
        modes.input_modes |= InputModes::INPCK;
        termios::tcsetattr(&port, OptionalActions::Now, &modes)?;
        // Some cables feed the meter's request line from these; others have neither.
        let _ = (port.set_rts(true), port.set_dtr(true));
        Ok(Self {
            port,
            is_pseudo_terminal: path.canonicalize()?.starts_with("/dev/pts"),
        })
    }
}

impl Port for Serial {
    fn is_serial(&self) -> bool {
        true
    }

    fn set_line(&mut self, line: Line) -> io::Result<()> {
        let mut settings = self.port.get_configuration()?;
        settings.set_baud_rate(line.baud)?;
        // A pseudo-terminal refuses all but 8N1.
        if !self.is_pseudo_terminal {
            settings.set_char_size(if line.has_eight_bits {
                CharSize::Bits8
            } else {
                CharSize::Bits7
            });
            settings.set_stop_bits(if line.has_two_stop_bits {
                StopBits::Two
            } else {
                StopBits::One
            });
            settings.set_parity(match line.parity {
                Parity::None => serial2::Parity::None,
                Parity::Even => serial2::Parity::Even,
                Parity::Odd => serial2::Parity::Odd,
            });
        }
        self.port.set_configuration(&settings)
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.port.write_all(bytes)
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        receive(&self.port)
    }
}

pub(super) struct Bridge {
    connection: TcpStream,
    last_heard: Instant,
}

impl Bridge {
    pub(super) fn connect(address: &str) -> io::Result<Self> {
        let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
        for address in address.to_socket_addrs()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
        }
        let connection = outcome?;
        connection.set_read_timeout(Some(TICK))?;
        connection.set_write_timeout(Some(WRITE_TIMEOUT))?;
        Ok(Self {
            connection,
            last_heard: Instant::now(),
        })
    }
}

impl Port for Bridge {
    fn is_serial(&self) -> bool {
        false
    }

    fn set_line(&mut self, _: Line) -> io::Result<()> {
        Ok(())
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.connection.write_all(bytes)
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        let bytes = receive(&self.connection)?;
        if !bytes.is_empty() {
            self.last_heard = Instant::now();
        } else if self.last_heard.elapsed() > MAX_BRIDGE_SILENCE {
            return Err(ErrorKind::TimedOut.into());
        }
        Ok(bytes)
    }
}

fn receive(mut from: impl Read) -> io::Result<Vec<u8>> {
    use ErrorKind::{Interrupted, TimedOut, UnexpectedEof, WouldBlock};
    let mut buffer = [0; 4096];
    match from.read(&mut buffer) {
        Ok(0) => Err(UnexpectedEof.into()),
        Ok(length) => Ok(buffer[..length].to_vec()),
        Err(error) if matches!(error.kind(), TimedOut | WouldBlock | Interrupted) => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

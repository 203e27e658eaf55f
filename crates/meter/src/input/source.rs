//! What the user named as the input, and how to open it.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use clap::builder::{OsStringValueParser, TypedValueParser};
use gridseal_formats::ReadOptions;
use rustix::io::Errno;
use tokio_util::sync::CancellationToken;

use super::dialogue::{self, Plan};
use super::port::{Bridge, Port, Serial};
use super::tap::Tap;

/// What comes from a real port is new, so a time that is older than this is a wrong clock.
const MAX_PORT_CLOCK_LAG: u32 = 24 * 3600;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Stdin,
    Path(PathBuf),
    /// A path that is known to be a port even while it is absent.
    Serial(PathBuf),
    Tcp(String),
}

pub(super) enum Opened {
    File(File),
    Stream(Tap, Stream),
}

/// An input that can be read only once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stream {
    /// Its end is final.
    Pipe,
    /// Another writer may follow.
    Fifo,
    SerialPort,
    /// A pseudo-terminal or a TCP connection, behind which may be a meter or an old capture.
    Bridge,
}

impl Stream {
    pub(super) fn is_port(self) -> bool {
        matches!(self, Self::SerialPort | Self::Bridge)
    }

    /// `given`, and what follows from the kind of stream.
    pub(super) fn options(self, given: &ReadOptions) -> ReadOptions {
        let mut options = given.clone();
        // Only a telegram shows whether it is whole when the line is cut.
        options.live.is_port = self.is_port();
        if self == Self::SerialPort {
            options.live.max_clock_lag.get_or_insert(MAX_PORT_CLOCK_LAG);
        }
        options
    }
}

impl Source {
    pub(super) fn parser() -> impl TypedValueParser<Value = Self> {
        OsStringValueParser::new().try_map(Self::parse)
    }

    fn parse(text: OsString) -> Result<Self, &'static str> {
        match text.to_str().and_then(|text| text.split_once(':')) {
            Some(("tcp", address)) => {
                let address = address.trim_matches('/');
                address
                    .rsplit_once(':')
                    .filter(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
                    .map(|_| Self::Tcp(address.to_owned()))
                    .ok_or("write it as tcp:HOST:PORT")
            }
            Some(("serial", path)) => Ok(Self::Serial(path.into())),
            _ if text == "-" => Ok(Self::Stdin),
            _ => Ok(Self::Path(text.into())),
        }
    }

    /// Whether this names a port or a bridge, as far as that shows while it cannot be opened.
    pub(super) fn is_port(&self) -> bool {
        match self {
            Self::Stdin => false,
            Self::Path(path) => {
                path.starts_with("/dev") && !path.starts_with("/dev/shm")
                    || path.is_symlink() && !path.exists()
            }
            Self::Serial(_) | Self::Tcp(_) => true,
        }
    }

    /// A stream breaks off when `stop` is cancelled.
    pub(super) fn open(&self, plan: &Plan, stop: &CancellationToken) -> io::Result<Opened> {
        let (tap, stream) = match self {
            Self::Stdin => (Tap::reading(|| Ok(io::stdin()), stop), Stream::Pipe),
            Self::Path(path) | Self::Serial(path) => return open_path(path, plan, stop),
            Self::Tcp(address) => (
                talk_to(Bridge::connect(address)?, plan, stop),
                Stream::Bridge,
            ),
        };
        Ok(Opened::Stream(tap, stream))
    }

    /// Why it cannot be opened, and what to check.
    pub(super) fn explain(&self, error: &io::Error) -> String {
        let advice = match (self, error.kind()) {
            (Self::Tcp(_), _) => "check the address, and that the bridge is on",
            (_, ErrorKind::PermissionDenied) if self.is_port() => {
                "check that you are in the port's group, often dialout"
            }
            _ if self.is_port() => "check the path and the cable",
            _ => "check the path",
        };
        format!("cannot read {self}: {error}; {advice}")
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin => f.write_str("stdin"),
            Self::Path(path) | Self::Serial(path) => path.display().fmt(f),
            Self::Tcp(address) => write!(f, "tcp:{address}"),
        }
    }
}

fn open_path(path: &Path, plan: &Plan, stop: &CancellationToken) -> io::Result<Opened> {
    let kind = fs::metadata(path)?.file_type();
    if kind.is_file() {
        return File::open(path).map(Opened::File);
    }
    if kind.is_dir() {
        return Err(ErrorKind::IsADirectory.into());
    }
    if kind.is_char_device() {
        match Serial::open(path) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NOTTY) => {}
            Err(error) => return Err(error),
            Ok(port) => {
                let stream = if port.is_pseudo_terminal {
                    Stream::Bridge
                } else {
                    Stream::SerialPort
                };
                return Ok(Opened::Stream(talk_to(port, plan, stop), stream));
            }
        }
    }
    // A shell's `<(command)` is a FIFO too, but has no name under which another writer could come.
    let stream = match kind.is_fifo() && path.canonicalize().is_ok() {
        true => Stream::Fifo,
        false => Stream::Pipe,
    };
    let path = path.to_owned();
    Ok(Opened::Stream(
        Tap::reading(|| File::open(path), stop),
        stream,
    ))
}

fn talk_to(mut port: impl Port + 'static, plan: &Plan, stop: &CancellationToken) -> Tap {
    let plan = plan.clone();
    Tap::start(move |outlet| dialogue::hold(&mut port, &plan, outlet), stop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_known_prefixes_are_not_paths() {
        let parse = |text: &str| Source::parse(text.into());
        assert_eq!(parse("tcp://[::1]:23/"), Ok(Source::Tcp("[::1]:23".into())));
        assert_eq!(parse("tcp:p1:2001"), Ok(Source::Tcp("p1:2001".into())));
        assert!(parse("tcp:p1").is_err());
        assert_eq!(parse("serial:p1"), Ok(Source::Serial("p1".into())));
        assert_eq!(parse("at 12:00"), Ok(Source::Path("at 12:00".into())));
    }

    #[test]
    fn only_a_real_port_distrusts_old_times_unasked() {
        let lag = |stream: Stream| stream.options(&ReadOptions::default()).live.max_clock_lag;
        assert_eq!(lag(Stream::SerialPort), Some(86_400));
        assert_eq!(lag(Stream::Bridge), None);
    }
}

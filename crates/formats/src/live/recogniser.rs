//! Tells a capture of a port from a file of another kind.

use gridseal_ports::{Decoder, Protocol, Settings, is_p1_line};

use crate::Format;

/// Looks for a live format in the first bytes of an input.
pub(crate) struct Recogniser {
    decoder: Decoder,
    line: Vec<u8>,
}

impl Default for Recogniser {
    fn default() -> Self {
        Self {
            decoder: Decoder::new(&Settings::default()),
            line: Vec::new(),
        }
    }
}

impl Recogniser {
    /// The format, once `bytes` and those before them show it. Later frames may correct it.
    pub(crate) fn push(&mut self, bytes: &[u8]) -> Option<Format> {
        self.line.extend(bytes);
        let is_line_end = |byte: &u8| matches!(byte, b'\r' | b'\n');
        let is_p1 = self.line.split(is_line_end).any(is_p1_line);
        self.line
            .drain(..self.line.iter().rposition(is_line_end).unwrap_or(0));
        let heard = self.decoder.push(bytes).pop();
        heard
            .map(|heard| heard.protocol.into())
            .or(is_p1.then_some(Format::P1))
    }

    /// The format of an input that has ended before it showed one.
    pub(crate) fn finish(&mut self) -> Option<Format> {
        self.decoder
            .finish()
            .pop()
            .map(|heard| heard.protocol.into())
    }
}

impl From<Protocol> for Format {
    fn from(protocol: Protocol) -> Self {
        match protocol {
            Protocol::P1 => Self::P1,
            Protocol::Iec62056 => Self::Iec62056,
            Protocol::Dlms => Self::Dlms,
            Protocol::Sml => Self::Sml,
            Protocol::Tic => Self::Tic,
            Protocol::Modbus => Self::Modbus,
        }
    }
}

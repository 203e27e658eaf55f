//! The speed and framing of a serial line.

use std::str::FromStr;

/// Written like `9600-8n1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Line {
    pub(super) baud: u32,
    pub(super) has_eight_bits: bool,
    pub(super) parity: Parity,
    pub(super) has_two_stop_bits: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Parity {
    None,
    Even,
    Odd,
}

impl Line {
    /// 8N1, on which the decoders hear 7E1 too.
    pub(super) const fn plain(baud: u32) -> Self {
        Self {
            baud,
            has_eight_bits: true,
            parity: Parity::None,
            has_two_stop_bits: false,
        }
    }

    /// 8E1.
    pub(super) const fn even(baud: u32) -> Self {
        Self {
            parity: Parity::Even,
            ..Self::plain(baud)
        }
    }

    /// 7E1.
    pub(super) const fn text(baud: u32) -> Self {
        Self {
            has_eight_bits: false,
            ..Self::even(baud)
        }
    }
}

impl FromStr for Line {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (baud, framing) = text.split_once('-')?;
            let [bits @ (b'7' | b'8'), parity, stop_bits @ (b'1' | b'2')] = *framing.as_bytes()
            else {
                return None;
            };
            Some(Self {
                baud: baud.parse().ok().filter(|baud| *baud > 0)?,
                has_eight_bits: bits == b'8',
                parity: match parity.to_ascii_lowercase() {
                    b'n' => Parity::None,
                    b'e' => Parity::Even,
                    b'o' => Parity::Odd,
                    _ => return None,
                },
                has_two_stop_bits: stop_bits == b'2',
            })
        };
        parse().ok_or(
            "write the speed, bits, parity and stop bits, such as 115200-8n1, 2400-8e1 or 9600-7e1",
        )
    }
}

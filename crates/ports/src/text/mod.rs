//! Telegrams of text: the readouts of IEC 62056-21, and P1, which grew out of them.

mod attached;
mod frame;
mod object;
mod telegram;

use self::frame::{Check, Frame, Framer, is_identification};
pub(crate) use self::object::present_code;
use self::telegram::Parsed;
use crate::decoder::{Listener, Silence};
use crate::{Content, Heard, Place, Protocol, Settings, Telegram};

/// Whether a line shows that an input is P1 or IEC 62056-21, before a telegram is complete.
pub fn is_p1_line(line: &[u8]) -> bool {
    let line = line.trim_ascii();
    let has_full_code = matches!(line, [b'0'..=b'9', b'-', b'0'..=b'9', b':', ..]);
    is_identification(line) && !line.iter().any(|byte| b",;\t".contains(byte))
        || has_full_code && object::starts_object(line)
}

pub(crate) struct Text {
    settings: Settings,
    framer: Framer,
    /// That of the last whole telegram.
    protocol: Protocol,
    has_seen_checksum: bool,
}

impl Text {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            framer: Framer::default(),
            protocol: Protocol::P1,
            has_seen_checksum: false,
        }
    }

    fn hear(&mut self, frames: Vec<(u64, Frame)>, heard: &mut Vec<Heard>) {
        for (line, frame) in frames {
            let content = match frame {
                Frame::Whole(bytes, check) => Content::of(self.accept(&bytes, check)),
                Frame::Broken(why) => Content::Damaged(why.into()),
                Frame::TooLong => Content::too_long(),
            };
            heard.push(Heard {
                protocol: self.protocol,
                place: Place::Line(line),
                content,
            });
        }
    }

    fn accept(&mut self, bytes: &[u8], check: Check) -> Result<Telegram, String> {
        let parsed = Parsed::new(bytes, &self.settings);
        self.protocol = parsed.protocol;
        self.has_seen_checksum |= check == Check::Valid;
        if check == Check::Valid || self.settings.ignore_crc {
            return parsed.telegram;
        }
        if check == Check::Invalid {
            return Err("its CRC is wrong (--ignore-crc accepts it)".into());
        }
        let mut telegram = parsed.telegram?;
        if parsed.is_modern || self.has_seen_checksum {
            return Err("its CRC is missing (--ignore-crc accepts it)".into());
        }
        telegram.is_weakly_checked = parsed.protocol == Protocol::Iec62056;
        parsed.flaw.map_or(Ok(telegram), Err)
    }
}

impl Listener for Text {
    fn push(&mut self, bytes: &[u8], heard: &mut Vec<Heard>) {
        let frames = self.framer.push(bytes);
        self.hear(frames, heard);
    }

    fn fall_silent(&mut self, silence: Silence, heard: &mut Vec<Heard>) {
        let frames = self.framer.fall_silent(silence);
        self.hear(frames, heard);
    }
}

//! What DLMS/COSEM meters push (IEC 62056-7-5), and P1 telegrams in the same encryption.
//!
//! `link` finds frames, `assembly` joins them into a message, `cipher` opens that, `axdr` parses
//! it, and `list` finds the registers.

mod assembly;
mod axdr;
mod cipher;
mod link;
mod list;

use self::assembly::{Assembly, Joined};
use self::cipher::Sealed;
use self::link::{Frame, Seen};
use self::list::Lists;
use crate::decoder::{Listener, Silence};
use crate::text::Text;
use crate::window::{Look, Window};
use crate::{Content, Heard, Place, Protocol, Settings};

const WRONG_KEY: &str = "the encryption key does not decrypt the frames; check --key or the first \
    key in --key-file, and that the two keys are not swapped";
const WRONG_KEY_OR_NOISE: &str = "the encryption key does not decrypt this frame, or noise has \
    damaged it; check --key or the first key in --key-file";
const WRONG_AUTH_KEY: &str = "the encryption key is right, but the authentication key is not; \
    check --auth-key or the second key in --key-file";

pub(crate) struct Dlms {
    window: Window,
    messages: Messages,
}

struct Messages {
    settings: Settings,
    assembly: Assembly,
    lists: Lists,
    /// The end of a damaged frame, or of one more like the last good one. A message that seems to
    /// have no frame round it must not be one whose frame failed its check.
    framed_until: u64,
}

impl Dlms {
    pub(crate) fn new(settings: &Settings) -> Self {
        let messages = Messages {
            settings: settings.clone(),
            assembly: Assembly::default(),
            lists: Lists::default(),
            framed_until: 0,
        };
        Self {
            window: Window::default(),
            messages,
        }
    }
}

impl Listener for Dlms {
    fn push(&mut self, bytes: &[u8], heard: &mut Vec<Heard>) {
        self.window.push(bytes, |bytes, offset| {
            self.messages.look(bytes, offset, false, heard)
        });
    }

    /// No meter pauses inside a frame.
    fn fall_silent(&mut self, _: Silence, heard: &mut Vec<Heard>) {
        self.window
            .empty(|bytes, offset| self.messages.look(bytes, offset, true, heard));
    }
}

impl Messages {
    fn look(&mut self, bytes: &[u8], offset: u64, is_last: bool, heard: &mut Vec<Heard>) -> Look {
        let mut hear = |(protocol, content)| {
            heard.push(Heard {
                protocol,
                place: Place::Byte(offset),
                content,
            })
        };
        let (length, why) = match link::look(bytes) {
            Seen::Nothing => return Look::Advance(1),
            Seen::Bare(_) if offset < self.framed_until => return Look::Advance(1),
            Seen::Bare(length) => return self.read_bare(bytes.get(..length), hear),
            Seen::Frame(length, frame) => {
                // Noise can hide a whole frame by its header, and HDLC does not number them.
                if offset >= self.framed_until && matches!(frame, Frame::Hdlc { .. }) {
                    self.assembly.lose_track();
                }
                self.framed_until = offset + 2 * length as u64;
                self.join(frame).into_iter().for_each(hear);
                return Look::Advance(length);
            }
            Seen::Begun(length) if is_last => (length, "it is cut short"),
            Seen::Unclear | Seen::Begun(_) => return Look::Wait,
            Seen::Damaged(length) => (length, "its checksum is wrong"),
        };
        self.framed_until = self.framed_until.max(offset + length as u64);
        self.assembly.lose_track();
        hear((Protocol::Dlms, Content::Damaged(why.into())));
        Look::Advance(1)
    }

    fn join(&mut self, frame: Frame) -> Option<(Protocol, Content)> {
        // One byte of sum is all that checks an M-Bus frame.
        let check = if matches!(frame, Frame::Hdlc { .. }) {
            Check::Crc
        } else {
            Check::Sum
        };
        match self.assembly.add(frame) {
            Joined::NotYet => None,
            Joined::Broken(content) => Some((Protocol::Dlms, content)),
            Joined::Message(message) => Some(self.read(&message, check)),
        }
    }

    /// Only a message that opens is sure to be as long as it says.
    fn read_bare(
        &mut self,
        message: Option<&[u8]>,
        mut hear: impl FnMut((Protocol, Content)),
    ) -> Look {
        let Some(message) = message else {
            return Look::Wait;
        };
        let (protocol, content) = self.read(message, Check::None);
        let is_opened = matches!(content, Content::Telegram(_) | Content::NoEnergy);
        if is_opened || Sealed::parse(message).is_some_and(|sealed| sealed.names_a_maker()) {
            hear((protocol, content));
        }
        Look::Advance(if is_opened { message.len() } else { 1 })
    }

    fn read(&mut self, message: &[u8], check: Check) -> (Protocol, Content) {
        let (protocol, mut content) = match message.first() {
            Some(&cipher::GENERAL_GLOBAL) => return self.read_sealed(message, check),
            _ => self.read_plain(message).unwrap_or_else(|| {
                (
                    Protocol::Dlms,
                    Content::Unusable("it is no data notification, or a malformed one".into()),
                )
            }),
        };
        if let Content::Telegram(telegram) = &mut content {
            telegram.is_weakly_checked = check != Check::Crc;
        }
        (protocol, content)
    }

    fn read_sealed(&mut self, message: &[u8], check: Check) -> (Protocol, Content) {
        let Some(sealed) = Sealed::parse(message) else {
            let why = "its encryption is malformed, or is not AES-128 without compression";
            return (Protocol::Dlms, Content::Unusable(why.into()));
        };
        let keys = &self.settings.keys;
        let Some(key) = &keys.encryption else {
            return (Protocol::Dlms, Content::NoKey);
        };
        let (plain, is_authentic) = sealed.open(key, keys.authentication.as_ref());
        let is_forged = sealed.has_tag() && !is_authentic && keys.authentication.is_some();
        let (protocol, mut content) = match (self.read_plain(&plain), check) {
            (Some(read), _) if !is_forged => read,
            (None, _) if is_authentic => (
                Protocol::Dlms,
                Content::Unusable("it holds no data notification".into()),
            ),
            (Some((_, Content::Telegram(_))), _) | (Some(_), Check::Crc | Check::Sum) => {
                (Protocol::Dlms, Content::WrongKey(WRONG_AUTH_KEY))
            }
            (Some(_), Check::None) => (Protocol::Dlms, Content::Damaged("its tag is wrong".into())),
            (None, Check::None) => (Protocol::Dlms, Content::WrongKey(WRONG_KEY_OR_NOISE)),
            (None, _) => (Protocol::Dlms, Content::WrongKey(WRONG_KEY)),
        };
        if let Content::Telegram(telegram) = &mut content {
            // A meter's lists may differ in their serial numbers, but all have the same title.
            if protocol == Protocol::Dlms || telegram.id.is_none() {
                telegram.id = Some(sealed.title());
            }
            telegram.is_weakly_checked =
                !is_authentic && check != Check::Crc && protocol == Protocol::Dlms;
            if !is_authentic {
                let why = if sealed.has_tag() {
                    "there is no authentication key in --auth-key or --key-file"
                } else {
                    "the meter sends no tag"
                };
                telegram.assume(format!(
                    "frames are decrypted but not authenticated, since {why}"
                ));
            }
        }
        (protocol, content)
    }

    /// Nothing, if `message` makes no sense: without a tag, only that reveals a wrong key.
    fn read_plain(&mut self, message: &[u8]) -> Option<(Protocol, Content)> {
        if message.starts_with(b"/") {
            let (mut text, mut heard) = (Text::new(&self.settings), Vec::new());
            text.push(message, &mut heard);
            text.fall_silent(Silence::End, &mut heard);
            return heard.pop().map(|one| (one.protocol, one.content));
        }
        let notification = axdr::Notification::parse(message)?;
        Some((
            Protocol::Dlms,
            Content::of(self.lists.read(&notification, &self.settings)),
        ))
    }
}

/// What stood between noise and a message.
#[derive(Clone, Copy, PartialEq)]
enum Check {
    Crc,
    Sum,
    None,
}

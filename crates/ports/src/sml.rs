//! Smart Message Language, which German meters send on their optical port (BSI TR-03109-1).

use crc::{CRC_16_IBM_SDLC, CRC_16_KERMIT, Crc};

use crate::data::{Data, MAX_DEPTH, integer, stated_size};
use crate::decoder::{Listener, MAX_TELEGRAM, Silence};
use crate::telegram::{Usual, energy_channel, id_of_bytes, printable};
use crate::{Content, Heard, Place, Protocol, Scale, Settings, Telegram};

const ESCAPE: [u8; 4] = [0x1b; 4];
const START: u64 = 0x1b1b_1b1b_0101_0101;
/// An escape and this byte begin the last eight, whose others count the padding and hold the CRC.
const END: u64 = 0x1b_1b1b_1b1a;
const GET_LIST_RESPONSE: i128 = 0x0701;

static X25: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_SDLC);
/// Some Holley meters use this one by mistake.
static KERMIT: Crc<u16> = Crc::<u16>::new(&CRC_16_KERMIT);

pub(crate) struct Sml {
    scale: Option<Scale>,
    offset: u64,
    last_eight: u64,
    /// Where the present frame began, and its bytes so far.
    open: Option<(u64, Vec<u8>)>,
}

impl Sml {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            scale: settings.scale,
            offset: 0,
            last_eight: 0,
            open: None,
        }
    }

    fn close(&mut self, heard: &mut Vec<Heard>, content: impl FnOnce(&[u8]) -> Content) {
        heard.extend(self.open.take().map(|(start, frame)| Heard {
            protocol: Protocol::Sml,
            place: Place::Byte(start),
            content: content(&frame),
        }));
    }
}

impl Listener for Sml {
    fn push(&mut self, bytes: &[u8], heard: &mut Vec<Heard>) {
        let scale = self.scale;
        for byte in bytes {
            self.offset += 1;
            self.last_eight = self.last_eight << 8 | u64::from(*byte);
            if self.last_eight == START {
                self.close(heard, |_| {
                    Content::Damaged("the next one starts before its end".into())
                });
                self.open = Some((self.offset - 8, START.to_be_bytes().into()));
            } else if let Some((_, frame)) = &mut self.open {
                frame.push(*byte);
                if self.last_eight >> 24 == END {
                    self.close(heard, |frame| read(frame, scale));
                } else if frame.len() > MAX_TELEGRAM {
                    self.close(heard, |_| Content::too_long());
                }
            }
        }
    }

    fn fall_silent(&mut self, silence: Silence, heard: &mut Vec<Heard>) {
        if silence == Silence::End {
            self.close(heard, |_| {
                Content::Damaged("the input ends inside it".into())
            });
        }
    }
}

fn read(frame: &[u8], scale: Option<Scale>) -> Content {
    let (covered, stated) = frame.split_at(frame.len() - 2);
    let kermit = KERMIT.checksum(covered);
    let checksums = [
        X25.checksum(covered).to_le_bytes(),
        kermit.to_le_bytes(),
        kermit.to_be_bytes(),
    ];
    if !checksums.iter().any(|checksum| checksum == stated) {
        return Content::Damaged("its CRC is wrong".into());
    }
    let body = unescape(frame.get(8..frame.len() - 8).unwrap_or_default());
    Content::of(telegram(&body, scale))
}

/// An escape that is meant as data comes twice.
fn unescape(mut body: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    while let Some((byte, rest)) = body.split_first() {
        match body.strip_prefix(&[0x1b; 8]) {
            Some(rest) => {
                plain.extend(ESCAPE);
                body = rest;
            }
            None => {
                plain.push(*byte);
                body = rest;
            }
        }
    }
    plain
}

/// The frame's CRC covers each message, so their own are not looked at.
fn telegram(mut body: &[u8], scale: Option<Scale>) -> Result<Telegram, String> {
    let mut telegram = Telegram::default();
    while !body.is_empty() {
        let message = parse(&mut body, 0).ok_or("its messages are malformed")?;
        if let [_, _, _, content, ..] = message.items()
            && let [Data::Integer(GET_LIST_RESPONSE), response] = content.items()
            && let [_, server, _, _, entries, ..] = response.items()
        {
            if let Data::Bytes(server) = server {
                telegram.id = server_id(server);
            }
            for entry in entries.items() {
                add_entry(&mut telegram, entry, scale)?;
            }
        }
    }
    Ok(telegram)
}

fn add_entry(telegram: &mut Telegram, entry: &Data, scale: Option<Scale>) -> Result<(), String> {
    let [name, _status, _time, unit, scaler, value, ..] = entry.items() else {
        return Ok(());
    };
    let Some(channel) = name
        .code()
        .and_then(energy_channel)
        .filter(|_| value.is_number())
    else {
        return Ok(());
    };
    let scaler = match scaler {
        Data::Integer(scaler) => i8::try_from(*scaler).map_err(|_| "a scaler is out of range")?,
        _ => 0,
    };
    let size = match unit {
        Data::Integer(unit) => stated_size(channel, scaler, *unit)?,
        _ if scaler == 0 => telegram.scale(scale, Usual::Wh),
        _ => return Err("a register has a scaler but no unit".into()),
    };
    telegram.add(channel, value.amount(), size)
}

/// As printed on the meter (DIN 43863-5), if it has that form.
fn server_id(bytes: &[u8]) -> Option<String> {
    if let &[9 | 10, medium, a, b, c, block, w, x, y, z] = bytes
        && let Some(maker) = printable(&[a, b, c])
    {
        let number = u32::from_be_bytes([w, x, y, z]);
        return Some(format!("{medium:X}{maker}{block:02X}{number:08}"));
    }
    id_of_bytes(bytes)
}

/// Each value opens with its type and length, in as many bytes as have their top bit set and one more.
fn parse<'a>(input: &mut &'a [u8], depth: usize) -> Option<Data<'a>> {
    const BYTES: u8 = 0;
    const SIGNED: u8 = 5;
    const UNSIGNED: u8 = 6;
    const LIST: u8 = 7;

    let head_length = 1 + input.iter().take(4).position(|byte| byte & 0x80 == 0)?;
    let head = input.split_off(..head_length)?;
    let length = head
        .iter()
        .fold(0, |length, byte| length << 4 | usize::from(byte & 0x0f));
    match head[0] >> 4 & 7 {
        LIST if depth == MAX_DEPTH => None,
        LIST => (0..length)
            .map(|_| parse(input, depth + 1))
            .collect::<Option<_>>()
            .map(Data::List),
        // The end of a message, or padding.
        BYTES if length == 0 => Some(Data::Other),
        kind => match (kind, input.split_off(..length.checked_sub(head_length)?)?) {
            (BYTES, bytes @ [_, ..]) => Some(Data::Bytes(bytes)),
            (SIGNED | UNSIGNED, bytes) => integer(bytes, kind == SIGNED).map(Data::Integer),
            _ => Some(Data::Other),
        },
    }
}

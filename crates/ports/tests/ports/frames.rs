//! Makes the frames of each protocol. The system tests and `fuzz/` use these too.

// Each user needs only some.
#![allow(dead_code)]

use aes_gcm::aead::consts::U12;
use aes_gcm::aes::Aes128;
use aes_gcm::{AeadInOut, AesGcm, KeyInit};
use crc::{CRC_16_ARC, CRC_16_IBM_SDLC, CRC_16_MODBUS, Crc};

pub(crate) const KEY: &str = "4b4b4b4b4b4b4b4b4b4b4b4b4b4b4b4b";
pub(crate) const AUTH_KEY: &str = "a7a7a7a7a7a7a7a7a7a7a7a7a7a7a7a7";

pub(crate) const IMPORT: [u8; 8] = [9, 6, 1, 0, 1, 8, 0, 255];
pub(crate) const EXPORT: [u8; 8] = [9, 6, 1, 0, 2, 8, 0, 255];

fn with_x25(bytes: &[u8]) -> Vec<u8> {
    [
        bytes,
        &Crc::<u16>::new(&CRC_16_IBM_SDLC)
            .checksum(bytes)
            .to_le_bytes(),
    ]
    .concat()
}

fn axdr_length(length: usize) -> Vec<u8> {
    match length {
        ..0x80 => vec![length as u8],
        _ => vec![0x82, (length >> 8) as u8, length as u8],
    }
}

pub(crate) fn structure(items: &[&[u8]]) -> Vec<u8> {
    [vec![2], axdr_length(items.len()), items.concat()].concat()
}

pub(crate) fn octets(bytes: &[u8]) -> Vec<u8> {
    [&[9], &axdr_length(bytes.len())[..], bytes].concat()
}

pub(crate) fn unsigned(number: u32) -> Vec<u8> {
    [&[6][..], &number.to_be_bytes()].concat()
}

/// A data notification. `time` is empty or has 12 bytes.
pub(crate) fn notification(time: &[u8], body: &[u8]) -> Vec<u8> {
    [&[0x0f, 0, 0, 0, 1, time.len() as u8], time, body].concat()
}

/// A notification of import, in Wh with a scaler and a unit, and of an export of 7 Wh.
pub(crate) fn dlms_list(watt_hours: u32) -> Vec<u8> {
    let register =
        |code: &[u8], value| structure(&[code, &unsigned(value), &[2, 2, 15, 0, 22, 30]]);
    let serial_number = structure(&[&octets(&[0, 0, 96, 1, 0, 255]), &octets(b"12345678")]);
    notification(
        &[],
        &structure(&[
            &serial_number,
            &register(&IMPORT, watt_hours),
            &register(&EXPORT, 7),
        ]),
    )
}

/// `message` under [`KEY`], with a tag under [`AUTH_KEY`] if `security` calls for one.
pub(crate) fn encrypted(security: u8, message: &[u8]) -> Vec<u8> {
    let (nonce, mut body) = (*b"TST\x01\x02\x03\x04\x05\0\0\0\x09", message.to_vec());
    let associated = [&[security][..], &[0xa7; 16]].concat();
    let tag = AesGcm::<Aes128, U12, U12>::new(&[0x4b; 16].into())
        .encrypt_inout_detached(&nonce.into(), &associated, body.as_mut_slice().into())
        .unwrap();
    body.extend(tag.iter().filter(|_| security & 0x10 != 0));
    [
        &[0xdb, 8],
        &nonce[..8],
        &axdr_length(5 + body.len()),
        &[security],
        &nonce[8..],
        &body,
    ]
    .concat()
}

pub(crate) fn hdlc_frame(data: &[u8], is_last: bool) -> Vec<u8> {
    let format = (if is_last { 0xa000 } else { 0xa800 } + 10 + data.len() as u16).to_be_bytes();
    let header = with_x25(&[format[0], format[1], 0x41, 0x08, 0x83, 0x13]);
    [&[0x7e], &with_x25(&[&header, data].concat())[..], &[0x7e]].concat()
}

/// `frame` of each piece of `size` bytes, its number from 0, and whether it is the last.
fn pieces(bytes: &[u8], size: usize, frame: impl Fn(&[u8], u8, bool) -> Vec<u8>) -> Vec<Vec<u8>> {
    let count = bytes.len().div_ceil(size);
    let numbered = bytes.chunks(size).enumerate();
    numbered
        .map(|(number, piece)| frame(piece, number as u8, number + 1 == count))
        .collect()
}

pub(crate) fn hdlc(message: &[u8], size: usize) -> Vec<Vec<u8>> {
    pieces(
        &[&[0xe6, 0xe7, 0], message].concat(),
        size,
        |piece, _, is_last| hdlc_frame(piece, is_last),
    )
}

/// General blocks, each in an HDLC frame.
pub(crate) fn blocks(message: &[u8], size: usize) -> Vec<Vec<u8>> {
    pieces(message, size, |piece, number, is_last| {
        let link: &[u8] = if number == 0 { &[0xe6, 0xe7, 0] } else { &[] };
        let header = [
            0xe0,
            if is_last { 0xc0 } else { 0x40 },
            0,
            number.wrapping_add(1),
            0,
            0,
        ];
        hdlc_frame(
            &[link, &header, &axdr_length(piece.len()), piece].concat(),
            true,
        )
    })
}

pub(crate) fn mbus(message: &[u8], size: usize) -> Vec<Vec<u8>> {
    pieces(message, size, |piece, number, is_last| {
        let body = [
            &[0x53, 0xff, number & 0x0f | u8::from(is_last) << 4, 1, 0x67],
            piece,
        ]
        .concat();
        let (length, sum) = (
            body.len() as u8,
            body.iter().fold(0, |sum: u8, byte| sum.wrapping_add(*byte)),
        );
        [&[0x68, length, length, 0x68], &body[..], &[sum, 0x16]].concat()
    })
}

/// A P1 telegram of `lines`, each of which ends in CRLF.
pub(crate) fn p1(lines: &[u8]) -> Vec<u8> {
    let text = [b"/TST5\r\n\r\n", lines, b"!"].concat();
    let crc = format!("{:04X}\r\n", Crc::<u16>::new(&CRC_16_ARC).checksum(&text));
    [&text, crc.as_bytes()].concat()
}

/// Import, and an export of 7 Wh.
pub(crate) fn p1_lines(watt_hours: u32) -> Vec<u8> {
    format!("1-0:1.8.0({watt_hours:09}*Wh)\r\n1-0:2.8.0(000000007*Wh)\r\n").into()
}

/// The data that a meter in mode C sends after its identification.
pub(crate) fn readout(lines: &[u8]) -> Vec<u8> {
    let block = [lines, b"!\r\n\x03"].concat();
    [
        &[2],
        &block[..],
        &[block.iter().fold(0, |sum, byte| sum ^ byte)],
    ]
    .concat()
}

/// Import, an export of 7 Wh, and a past import.
pub(crate) fn iec_lines(watt_hours: u32) -> Vec<u8> {
    let (whole, fraction) = (watt_hours / 1000, watt_hours % 1000);
    format!("C.1.0(555)\r\n1.8.0({whole:06}.{fraction:03}*kWh)\r\n1.8.0*01(000001.000*kWh)\r\n2.8.0(000000.007*kWh)\r\n").into()
}

pub(crate) fn mode_c(lines: &[u8]) -> Vec<u8> {
    [&b"/?!\r\n/TST5METER\r\n\x06050\r\n"[..], &readout(lines)].concat()
}

pub(crate) fn mode_d(lines: &[u8]) -> Vec<u8> {
    [b"/TST3METER\r\n\r\n", lines, b"!\r\n"].concat()
}

pub(crate) fn sml_frame(messages: &[u8]) -> Vec<u8> {
    let padding = messages.len().next_multiple_of(4) - messages.len();
    let padded = [messages, &[0; 3][..padding]].concat();
    let escaped = padded
        .chunks(4)
        .flat_map(|word| word.repeat(1 + usize::from(word == [0x1b; 4])));
    let (start, end) = (
        b"\x1b\x1b\x1b\x1b\x01\x01\x01\x01",
        [0x1b, 0x1b, 0x1b, 0x1b, 0x1a, padding as u8],
    );
    with_x25(&[&start[..], &escaped.collect::<Vec<_>>(), &end].concat())
}

/// An entry of `1-0:DIRECTION.8.TARIFF` in Wh.
pub(crate) fn sml_entry(direction: u8, tariff: u8, scaler: i8, value: i64) -> Vec<u8> {
    let head = [
        0x77,
        7,
        1,
        0,
        direction,
        8,
        tariff,
        255,
        1,
        1,
        0x62,
        30,
        0x52,
        scaler as u8,
        0x59,
    ];
    [&head[..], &value.to_be_bytes(), &[1]].concat()
}

pub(crate) fn sml_list(entries: &[Vec<u8>]) -> Vec<u8> {
    let head = b"\x76\x02\x01\x62\x00\x62\x00\x72\x63\x07\x01\x77\x01\x0b\x0a\x01TST\x00\x00\x00\x30\x39\x01\x01";
    [
        &head[..],
        &[0x70 + entries.len() as u8],
        &entries.concat(),
        b"\x01\x01\x63\x00\x00\x00",
    ]
    .concat()
}

/// Import, and an export of 7 Wh.
pub(crate) fn sml_messages(watt_hours: u32) -> Vec<u8> {
    sml_list(&[
        sml_entry(1, 0, -1, 10 * i64::from(watt_hours)),
        sml_entry(2, 0, 0, 7),
    ])
}

/// A frame of the groups in `lines`, whose fields are parted by tabs in standard mode.
pub(crate) fn tic(lines: &[u8]) -> Vec<u8> {
    let group = |line: &[u8]| {
        let (separator, first) = if line.contains(&b'\t') {
            (b'\t', 9)
        } else {
            (b' ', 0)
        };
        let sum = line
            .iter()
            .fold(first, |sum: u8, byte| sum.wrapping_add(*byte));
        [b"\n", line, &[separator, (sum & 0x3f) + 0x20, b'\r']].concat()
    };
    [
        vec![2],
        lines.split(|byte| *byte == b'\n').flat_map(group).collect(),
        vec![3],
    ]
    .concat()
}

pub(crate) fn historic_lines(watt_hours: u32) -> Vec<u8> {
    format!("ADCO 012345678901\nOPTARIF BASE\nBASE {watt_hours:09}\nPAPP 00740").into()
}

/// Import, and an export of 7 Wh, `second` seconds after 10:00 UTC on 1 July 2024.
pub(crate) fn standard_lines(watt_hours: u32, second: u32) -> Vec<u8> {
    let time = format!("E24070112{:02}{:02}", second / 60 % 60, second % 60);
    format!(
        "ADSC\t012345678901\nDATE\t{time}\t\nNGTF\t  BASE  \nEAST\t{watt_hours:09}\nEAIT\t000000007"
    )
    .into()
}

/// Seven bits with even parity, as a line of eight bits hears them.
pub(crate) fn with_parity(bytes: Vec<u8>) -> Vec<u8> {
    let even = |byte: u8| byte | (byte.count_ones() as u8 & 1) << 7;
    bytes.into_iter().map(even).collect()
}

/// A request to unit 1 in RTU, and its answer.
pub(crate) fn modbus(function: u8, address: u16, words: &[u8]) -> Vec<u8> {
    let frame = |bytes: &[u8]| {
        [
            bytes,
            &Crc::<u16>::new(&CRC_16_MODBUS)
                .checksum(bytes)
                .to_le_bytes(),
        ]
        .concat()
    };
    let [high, low] = address.to_be_bytes();
    let request = frame(&[1, function, high, low, 0, (words.len() / 2) as u8]);
    [
        request,
        frame(&[&[1, function, words.len() as u8], words].concat()),
    ]
    .concat()
}

/// The nearest that an Eastron meter can say to that import and an export of 7 Wh.
pub(crate) fn sdm(watt_hours: u32) -> Vec<u8> {
    let kilo = |watt_hours: u32| (watt_hours as f32 / 1000.0).to_be_bytes();
    modbus(4, 0x48, &[kilo(watt_hours), kilo(7)].concat())
}

pub(crate) type Family = fn(u32) -> Vec<u8>;

/// What a meter of each family sends for so many Wh of import. They need [`KEY`] and [`AUTH_KEY`].
pub(crate) const FAMILIES: [(&str, Family); 11] = [
    ("p1", |wh| p1(&p1_lines(wh))),
    ("encrypted-p1", |wh| encrypted(0x30, &p1(&p1_lines(wh)))),
    ("hdlc", |wh| hdlc(&dlms_list(wh), 500).concat()),
    ("hdlc-segments", |wh| hdlc(&dlms_list(wh), 30).concat()),
    ("hdlc-blocks", |wh| {
        blocks(&encrypted(0x30, &dlms_list(wh)), 40).concat()
    }),
    ("mbus", |wh| {
        mbus(&encrypted(0x20, &dlms_list(wh)), 50).concat()
    }),
    ("sml", |wh| sml_frame(&sml_messages(wh))),
    ("mode-c", |wh| mode_c(&iec_lines(wh))),
    ("mode-d", |wh| mode_d(&iec_lines(wh))),
    ("historic-tic", |wh| tic(&historic_lines(wh))),
    ("standard-tic", |wh| tic(&standard_lines(wh, wh % 1000))),
];

/// `length` bytes that look random, and are the same for the same seed.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut state = seed;
    let next = || {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        (state >> 56) as u8
    };
    std::iter::repeat_with(next).take(length).collect()
}

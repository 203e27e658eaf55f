//! What must hold for any bytes on a port. The property test and `fuzz/` share it.

use std::sync::LazyLock;

use gridseal_ports::modbus::{Answer, Framing, Map, Query, Round};
use gridseal_ports::{Content, Decoder, Heard, Keys, Protocol, Settings};
use gridseal_protocol::reading::Reading;

use super::frames::*;

/// Gives bytes the checksums and the encryption that get them to a decoder's parser.
type Wrapper = fn(&[u8]) -> Vec<u8>;

const WRAPPERS: [Wrapper; 17] = [
    <[u8]>::to_vec,
    p1,
    mode_c,
    mode_d,
    tic,
    sml_frame,
    |bytes| hdlc(bytes, 100).concat(),
    |bytes| hdlc_frame(&bytes[..bytes.len().min(2000)], true),
    |bytes| blocks(&encrypted(0x30, bytes), 100).concat(),
    |bytes| mbus(&encrypted(0x20, bytes), 200).concat(),
    |bytes| encrypted(0x30, bytes),
    |bytes| encrypted(0x30, &p1(bytes)),
    |bytes| modbus(4, 0x48, &bytes[..bytes.len().min(250) / 2 * 2]),
    sunspec,
    |bytes| bytes.split(|byte| *byte == b'~').flat_map(tic).collect(),
    |bytes| with_parity(mode_c(bytes)),
    |bytes| with_parity(tic(bytes)),
];
const SUNSPEC: usize = 13;
/// A SunSpec transcript ends after this many requests, since a long chain of models is slow.
const MAX_REQUESTS: usize = 10;

/// The built-in map that goes with a wrapper. Parsing it takes longer than any input.
fn map(wrapper: usize) -> Map {
    static MAPS: LazyLock<[Map; 2]> =
        LazyLock::new(|| ["sdm", "sunspec"].map(|name| Map::built_in(name).unwrap()));
    MAPS[usize::from(wrapper == SUNSPEC)].clone()
}

/// The transcript of a device whose words from 40,002 on are `image`, over and over.
fn sunspec(image: &[u8]) -> Vec<u8> {
    let (mut round, mut transcript) = (Round::new(map(SUNSPEC)), Vec::new());
    for _ in 0..MAX_REQUESTS {
        let Ok(Some(wanted)) = round.wanted() else {
            break;
        };
        let asked = Query {
            framing: Framing::Rtu,
            unit: 1,
            request: wanted.request,
        }
        .to_bytes();
        let address = u16::from_be_bytes([asked[2], asked[3]]);
        let byte = |index: usize| match index.checked_sub(4) {
            None => b"SunS"[index],
            Some(index) => image.get(index % image.len().max(1)).copied().unwrap_or(0),
        };
        let start = 2 * usize::from(address.wrapping_sub(40_000));
        let words: Vec<_> = (start..start + 2 * usize::from(asked[5]))
            .map(byte)
            .collect();
        transcript.extend(modbus(3, address, &words));
        round.hear(wanted.request, Answer::Words(words));
    }
    transcript
}

/// The bodies of each kind of DLMS list.
fn dlms_lists() -> [Vec<u8>; 5] {
    let clock = [7, 232, 7, 1, 1, 12, 0, 0, 255, 255, 136, 0];
    let (time, value) = (octets(&clock), unsigned(1234));
    let described = |attribute| structure(&[&[18, 0, 3], &IMPORT, &[15, attribute], &[18, 0, 0]]);
    let kaifa = [octets(b"KFM_001"), octets(b"6970631400000000")];
    let kaifa = [
        &kaifa[..],
        &vec![unsigned(0); 7],
        std::slice::from_ref(&time),
        &vec![value.clone(); 4],
    ]
    .concat();
    let clock_code = octets(&[0, 1, 1, 0, 0, 255]);
    let bodies = [
        structure(&[
            &octets(b"Kamstrup_V0001"),
            &clock_code,
            &time,
            &IMPORT,
            &value,
        ]),
        structure(&[
            &structure(&[&described(2), &described(3)]),
            &value,
            &[2, 2, 15, 1, 22, 30],
        ]),
        structure(&Vec::from_iter(kaifa.iter().map(Vec::as_slice))),
        structure(&[&[17, 5], &value]),
        structure(&[
            &IMPORT,
            &[23, 0x44, 0x9a, 0x40, 0],
            &EXPORT,
            &[21, 0, 0, 0, 0, 0, 0, 0, 7],
        ]),
    ];
    bodies.map(|body| notification(&clock, &body))
}

/// Inputs that give telegrams: for each wrapper, and for each form of content that has its own parser.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (lines, list) = (p1_lines(1234), dlms_list(1234));
    let p1_with = |more: &str| [&lines, more.as_bytes()].concat();
    let gas = "0-0:1.0.0(240110120000W)\r\n0-0:96.1.1(4142)\r\n0-1:24.1.0(003)\r\n\
        0-1:96.1.0(43)\r\n0-1:24.2.1(240110120000W)(1.5*m3)\r\n";
    let old_gas = "0-1:24.3.0(240110120000)(00)(60)(1)(0-1:24.2.1)(m3)\r\n(00001.500)\r\n";
    let tariffs = b"ADCO 012345678901\nOPTARIF HC..\nHCHC 000001234\nHCHP 000000567";
    let leap = [5000, 9000, 9001].map(historic_lines).join(&b'~');
    let floats = [1.5f32, 0.5].map(f32::to_be_bytes).concat();
    let modbus_tcp = [
        0, 9, 0, 0, 0, 6, 1, 4, 0, 0x48, 0, 4, 0, 9, 0, 0, 0, 11, 1, 4, 8,
    ];
    let models = [0, 1, 0, 1, 0, 0, 0, 203, 0, 105];
    let meter = [&models[..], &[0; 88], &[0, 0, 4, 210], &[0; 14]].concat();
    let mut seeds = vec![
        (0, sml_frame(&sml_messages(1234))),
        (0, [&modbus_tcp[..], &floats].concat()),
        (0, hdlc(&list, 30).concat()),
        (1, p1_with(gas)),
        (1, p1_with(old_gas)),
        (2, iec_lines(1234)),
        (3, iec_lines(1234)),
        (4, standard_lines(1234, 0)),
        (4, tariffs.into()),
        (5, sml_messages(1234)),
        (11, lines.clone()),
        (12, floats),
        (13, meter),
        (14, leap),
        (15, iec_lines(1234)),
        (16, historic_lines(1234)),
    ];
    seeds.extend((6..=10).map(|wrapper| (wrapper, list.clone())));
    seeds.extend(dlms_lists().map(|list| (6, list)));
    let seed = |(wrapper, content)| [vec![wrapper, 100], content].concat();
    seeds.into_iter().map(seed).collect()
}

/// The first byte chooses a wrapper for the rest, and the second where that is cut into pieces.
/// Every value must fit a reading, and the pieces must make no difference to any protocol's
/// telegrams. Gives the protocol of each telegram.
pub(crate) fn ports(data: &[u8]) -> Vec<Protocol> {
    static SETTINGS: LazyLock<[Settings; 2]> = LazyLock::new(|| {
        [0, SUNSPEC].map(|wrapper| Settings {
            keys: Keys {
                encryption: KEY.parse().ok(),
                authentication: AUTH_KEY.parse().ok(),
            },
            positions: vec!["2=1.8.0".parse().unwrap()],
            modbus: Some(map(wrapper)),
            ..Settings::default()
        })
    });
    let [wrapper, cut, content @ ..] = data else {
        return Vec::new();
    };
    let wrapper = usize::from(*wrapper) % WRAPPERS.len();
    let bytes = WRAPPERS[wrapper](content);
    let decode = |pieces: &[&[u8]]| {
        let mut decoder = Decoder::new(&SETTINGS[usize::from(wrapper == SUNSPEC)]);
        let mut heard: Vec<Heard> = pieces
            .iter()
            .flat_map(|piece| decoder.push(piece))
            .collect();
        heard.extend(decoder.finish());
        heard
    };
    let (head, rest) = bytes.split_at(bytes.len() * usize::from(*cut) / 256);
    let (byte, tail) = rest.split_at(rest.len().min(1));
    let (at_once, in_pieces) = (decode(&[&bytes]), decode(&[head, byte, tail]));
    assert_eq!(at_once.len(), in_pieces.len());
    // The telegrams of different protocols come in an order that does depend on the pieces.
    let is_in_order = at_once
        .iter()
        .zip(&in_pieces)
        .all(|(a, b)| (a.protocol, a.place) == (b.protocol, b.place));
    assert!(!is_in_order || at_once == in_pieces);

    let mut telegrams = Vec::new();
    for heard in at_once {
        if let Content::Telegram(telegram) = heard.content {
            let attached = telegram.attached.iter().map(|meter| &meter.value);
            assert!(
                telegram
                    .registers
                    .values()
                    .chain(attached)
                    .all(|value| *value <= Reading::MAX_VALUE)
            );
            telegrams.push(heard.protocol);
        }
    }
    telegrams
}

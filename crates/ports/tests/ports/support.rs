//! Short ways to decode, and to look at what was heard.

use gridseal_ports::{Content, Decoder, Keys, Settings, Telegram};
use gridseal_protocol::reading::Quantity;

use crate::frames::{AUTH_KEY, KEY};

pub(crate) fn keyed(key: Option<&str>, auth_key: Option<&str>) -> Settings {
    let [encryption, authentication] =
        [key, auth_key].map(|key| key.map(|key| key.parse().unwrap()));
    Settings {
        keys: Keys {
            encryption,
            authentication,
        },
        ..Settings::default()
    }
}

pub(crate) fn with_keys() -> Settings {
    keyed(Some(KEY), Some(AUTH_KEY))
}

pub(crate) fn with(change: impl FnOnce(&mut Settings)) -> Settings {
    let mut settings = Settings::default();
    change(&mut settings);
    settings
}

pub(crate) fn decode(bytes: &[u8], settings: &Settings) -> Vec<Content> {
    let mut decoder = Decoder::new(settings);
    let heard = [decoder.push(bytes), decoder.finish()].concat();
    heard.into_iter().map(|heard| heard.content).collect()
}

/// The one thing that is heard, which must be a telegram.
#[track_caller]
pub(crate) fn telegram(bytes: &[u8], settings: &Settings) -> Telegram {
    match &decode(bytes, settings)[..] {
        [Content::Telegram(telegram)] => telegram.clone(),
        other => panic!("{other:?}"),
    }
}

/// Each tariff of `quantity`, with its mWh.
pub(crate) fn registers(telegram: &Telegram, quantity: Quantity) -> Vec<(u8, u64)> {
    let own = telegram
        .registers
        .iter()
        .filter(|(channel, _)| channel.quantity == quantity);
    own.map(|(channel, value)| (channel.tariff, *value))
        .collect()
}

/// The import of each telegram, in whole Wh.
pub(crate) fn imports(bytes: &[u8], settings: &Settings) -> Vec<u64> {
    let import = |content| match content {
        Content::Telegram(telegram) => Some(
            registers(&telegram, Quantity::Import)
                .iter()
                .map(|(_, value)| value)
                .sum::<u64>()
                / 1000,
        ),
        _ => None,
    };
    decode(bytes, settings)
        .into_iter()
        .filter_map(import)
        .collect()
}

#[track_caller]
pub(crate) fn assert_dropped(bytes: &[u8], settings: &Settings, words: &str) {
    match &decode(bytes, settings)[..] {
        [Content::Unusable(why) | Content::Damaged(why)] if why.contains(words) => {}
        other => panic!("{other:?}"),
    }
}

pub(crate) fn at(time: &str) -> Option<u32> {
    time.parse::<jiff::Timestamp>()
        .unwrap()
        .as_second()
        .try_into()
        .ok()
}

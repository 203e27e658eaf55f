//! What a user can say about a meter's port.

use gridseal_ports::modbus::Map;
use gridseal_ports::{Key, Keys, Position, Scale, Settings};

use crate::ReadOptions;

/// How to treat the telegrams of a live format.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "clap", derive(clap::Args), command(about = None, long_about = None))]
pub struct LiveOptions {
    /// Port: report one telegram in this many seconds; 0 reports all [default: 60]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SECS"))]
    pub report_interval: Option<u32>,
    /// Port: distrust a meter clock that is further behind than this [default: a day on a serial port, else no limit]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SECS"))]
    pub max_clock_lag: Option<u32>,
    /// Port: the step of registers that name no unit, such as Wh, 10Wh or kWh [default: as is usual for the meter]
    #[cfg_attr(feature = "clap", arg(long, value_name = "STEP"))]
    pub scale: Option<Scale>,
    /// Port: a file with the encryption key in hex, and any authentication key on a second line
    #[cfg_attr(feature = "clap", arg(long, value_name = "FILE", value_parser = flags::Unquoted(flags::key_file)))]
    pub key_file: Option<Keys>,
    /// Port: the encryption key, which other users can see in the list of processes
    #[cfg_attr(feature = "clap", arg(long, value_name = "HEX", value_parser = flags::Unquoted(flags::key)))]
    pub key: Option<Key>,
    /// Port: the authentication key, likewise
    #[cfg_attr(feature = "clap", arg(long, value_name = "HEX", value_parser = flags::Unquoted(flags::key)))]
    pub auth_key: Option<Key>,
    /// P1 and IEC 62056-21: accept telegrams whose checksum is wrong or missing
    #[cfg_attr(feature = "clap", arg(long))]
    pub ignore_crc: bool,
    /// P1: hours that the meter's winter time is ahead of UTC; 2 in Finland [default: 1]
    #[cfg_attr(feature = "clap", arg(long, value_name = "HOURS", allow_negative_numbers = true, value_parser = clap::value_parser!(i8).range(-12..=14)))]
    pub winter_offset: Option<i8>,
    /// DLMS: in a list without OBIS codes, which value from 1 is which register, such as 3=1.8.0; repeat it
    #[cfg_attr(feature = "clap", arg(long, value_name = "NUMBER=CODE"))]
    pub dlms_value: Vec<Position>,
    /// Modbus: ask for the registers of this map: sdm, sunspec, or a TOML file
    #[cfg_attr(feature = "clap", arg(long, value_name = "MAP", value_parser = flags::map))]
    pub modbus: Option<Map>,
    /// Modbus: the address of the device [default: 1]
    #[cfg_attr(feature = "clap", arg(long, value_name = "NUMBER"))]
    pub modbus_unit: Option<u8>,
    /// The input is a port, so its format is a live one unless another is named.
    #[cfg_attr(feature = "clap", arg(skip))]
    pub is_port: bool,
}

pub(super) fn settings(options: &ReadOptions) -> Settings {
    let live = options.live.clone();
    let filed = live.key_file.unwrap_or_default();
    Settings {
        ignore_crc: live.ignore_crc,
        winter_offset: live.winter_offset,
        zone: options.timezone.clone(),
        keys: Keys {
            encryption: live.key.or(filed.encryption),
            authentication: live.auth_key.or(filed.authentication),
        },
        scale: live.scale,
        positions: live.dlms_value,
        modbus: live.modbus,
        modbus_unit: live.modbus_unit,
    }
}

#[cfg(feature = "clap")]
mod flags {
    use std::ffi::OsStr;
    use std::fs::File;
    use std::io::Read;
    use std::path::Path;

    use clap::error::ErrorKind;

    use super::{Key, Keys, Map};

    const MAX_FILE_KIB: u64 = 64;

    /// clap's own parsers quote a bad value, which may be a key with one digit wrong, or in
    /// place of a path.
    #[derive(Clone)]
    pub(super) struct Unquoted<T>(pub(super) fn(&str) -> Result<T, String>);

    impl<T: Clone + Send + Sync + 'static> clap::builder::TypedValueParser for Unquoted<T> {
        type Value = T;

        fn parse_ref(
            &self,
            _: &clap::Command,
            arg: Option<&clap::Arg>,
            value: &OsStr,
        ) -> Result<T, clap::Error> {
            let flag = arg.and_then(clap::Arg::get_long).unwrap_or("key");
            let refuse = |why| {
                clap::Error::raw(
                    ErrorKind::InvalidValue,
                    format!("invalid value for --{flag}: {why}\n"),
                )
            };
            self.0(&value.to_string_lossy()).map_err(refuse)
        }
    }

    pub(super) fn key(text: &str) -> Result<Key, String> {
        text.parse().map_err(|why| match Path::new(text).is_file() {
            true => "it takes the key itself; give a file of keys to --key-file".into(),
            false => why,
        })
    }

    pub(super) fn key_file(path: &str) -> Result<Keys, String> {
        let text = read(path).map_err(|why| match path.parse::<Key>() {
            Ok(_) => "it takes the path of a file; give the key itself to --key".into(),
            Err(_) => why,
        });
        text?.parse()
    }

    pub(super) fn map(name: &str) -> Result<Map, String> {
        let from_file = || {
            read(name)
                .map_err(|why| format!("{why}; give sdm, sunspec or the path of a map"))?
                .parse()
        };
        Map::built_in(name).map_or_else(from_file, Ok)
    }

    fn read(path: &str) -> Result<String, String> {
        let mut text = String::new();
        let read = File::open(path).and_then(|file| {
            file.take((MAX_FILE_KIB << 10) + 1)
                .read_to_string(&mut text)
        });
        match read.map_err(|error| error.to_string())? as u64 > MAX_FILE_KIB << 10 {
            true => Err(format!("it is longer than the limit of {MAX_FILE_KIB} KiB")),
            false => Ok(text),
        }
    }
}

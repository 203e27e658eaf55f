//! A TOML file that keeps the flags for one layout, such as a utility's download.

use std::io::Read;

use clap::{Args, Command, FromArgMatches};
use encoding_rs::WINDOWS_1252;

use crate::error::quoted;
use crate::{CsvOptions, Profile, ReadOptions, TableOptions, sniff};

const MAX_KIB: u64 = 64;
/// The flags that a profile may hold, beside those of tables and of CSV.
const GENERAL_FLAGS: [&str; 6] = [
    "select",
    "timezone",
    "input-format",
    "part",
    "gas-kwh-per-m3",
    "allow-dropped-rows",
];

impl Profile {
    /// Reads the profile at `path`.
    pub fn load(path: &str) -> Result<Self, String> {
        let file = std::fs::File::open(path).map_err(|error| error.to_string())?;
        let text = sniff::decode(file, None).map_err(|error| error.to_string())?;
        let mut bytes = Vec::new();
        let length = text.take((MAX_KIB << 10) + 1).read_to_end(&mut bytes);
        if length.map_err(|error| error.to_string())? as u64 > MAX_KIB << 10 {
            return Err(format!(
                "it is larger than a profile's limit of {MAX_KIB} KiB"
            ));
        }
        let text = String::from_utf8(bytes)
            .unwrap_or_else(|error| WINDOWS_1252.decode(error.as_bytes()).0.into_owned());
        text.replace("\r\n", "\n").replace('\r', "\n").parse()
    }
}

impl std::str::FromStr for Profile {
    type Err = String;

    /// Each key is a flag's name, and goes through that flag's own parser.
    fn from_str(text: &str) -> Result<Self, String> {
        let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start));
            let line = before.unwrap_or("").matches('\n').count() + 1;
            format!("line {line}: {}", error.message())
        })?;
        let layout = CsvOptions::augment_args(TableOptions::augment_args(Command::new("layout")));
        let known = layout
            .get_arguments()
            .filter_map(|argument| argument.get_long());
        let known: Vec<_> = GENERAL_FLAGS.into_iter().chain(known).collect();
        let mut words = vec![String::from("profile")];
        for (key, value) in table {
            let flag = key.to_lowercase().replace('_', "-");
            if !known.contains(&&*flag) {
                return Err(format!(
                    "{} is no setting; use {}",
                    quoted(&key),
                    known.join(", ")
                ));
            }
            words.extend(arguments(&flag, value));
        }
        let command = ReadOptions::augment_args(Command::new("profile"));
        let options = (command.try_get_matches_from(words))
            .and_then(|matches| ReadOptions::from_arg_matches(&matches));
        options
            .map(|options| Self(Box::new(options)))
            .map_err(|error| {
                let text = error.to_string();
                let cause = text.split("\n\n").next().unwrap_or("");
                let words = cause.trim_start_matches("error:").split_whitespace();
                Vec::from_iter(words).join(" ")
            })
    }
}

/// What a command line would have for `flag = value`.
fn arguments(flag: &str, value: toml::Value) -> Vec<String> {
    let text = |value| match value {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    let texts = match value {
        toml::Value::Boolean(is_set) if flag == "allow-dropped-rows" => {
            return Vec::from_iter(is_set.then(|| format!("--{flag}")));
        }
        toml::Value::Array(values) => values.into_iter().map(text).collect(),
        toml::Value::Table(pairs) => {
            let pair = |(key, value)| format!("{key}={}", text(value));
            pairs.into_iter().map(pair).collect()
        }
        value => vec![text(value)],
    };
    Vec::from_iter(texts.iter().map(|text| format!("--{flag}={text}")))
}

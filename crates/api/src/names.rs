//! What may be called what.

use gridseal_protocol::Certificate;

use crate::{Error, Result};

/// Meters are named by their owners, so nearly any text will do.
pub fn check_meter(name: &str) -> Result<()> {
    let fits = (1..=Certificate::MAX_NAME).contains(&name.len());
    if fits && name.trim() == name && !name.contains(char::is_control) {
        return Ok(());
    }
    Err(refuse(
        "meter",
        name,
        "1 to 64 bytes, without control characters or spaces at the ends",
    ))
}

/// Members and groups get names that need no escaping in a URI, a label or a shell.
pub fn check_label(what: &str, name: &str) -> Result<()> {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    if name.len() < 64
        && name.starts_with(plain)
        && name.chars().all(|c| plain(c) || "._-".contains(c))
    {
        return Ok(());
    }
    Err(refuse(
        what,
        name,
        "1 to 63 lower-case letters, digits, dots, hyphens and underscores",
    ))
}

/// The host of a `host:port`, without the brackets of an IPv6 address.
pub fn host_of(address: &str) -> Result<&str> {
    let parse = || {
        let (host, port) = address.rsplit_once(':')?;
        port.parse::<u16>().ok().filter(|port| *port != 0)?;
        match host
            .strip_prefix('[')
            .and_then(|host| host.strip_suffix(']'))
        {
            Some(ip) => ip.parse::<std::net::Ipv6Addr>().is_ok().then_some(ip),
            None => {
                let plain = host
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
                (plain && (1..=253).contains(&host.len())).then_some(host)
            }
        }
    };
    parse().ok_or_else(|| {
        Error::Invalid(format!(
            "{} is not an address; write it as host:port",
            quote(address)
        ))
    })
}

/// Outside text for a message: escaped, and short enough for a gRPC status.
pub fn quote(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}

/// How people read and type an enum's variant: `PowerLost` is `power-lost`.
pub fn of_variant(variant: impl std::fmt::Debug) -> String {
    let mut name = String::new();
    for letter in format!("{variant:?}").chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('-');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

fn refuse(what: &str, name: &str, rule: &str) -> Error {
    Error::Invalid(format!("{} cannot name a {what}; use {rule}", quote(name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn meter_names_are_text_without_control_characters() {
        for good in ["MAC000010", "<b>Straße 1</b>", &"x".repeat(64)] {
            assert!(check_meter(good).is_ok(), "{good}");
        }
        for bad in ["", " a", "a\0b", "a\nb", &"x".repeat(65)] {
            assert!(check_meter(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn labels_cannot_escape_a_uri() {
        assert!(check_label("service", "gw-1.north").is_ok());
        for bad in ["", "a/b", "..", "A", "-a"] {
            assert!(check_label("service", bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn addresses_have_a_host_and_a_port() {
        assert_eq!(host_of("[::1]:7400").unwrap(), "::1");
        assert_eq!(host_of("gateway.example:1").unwrap(), "gateway.example");
        for bad in [
            "host",
            ":1",
            "host:0",
            "host:70000",
            "https://host:1",
            "::1:7400",
        ] {
            assert!(host_of(bad).is_err(), "{bad}");
        }
    }
}

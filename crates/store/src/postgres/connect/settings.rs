//! The servers that the options name, and what the driver is told for all of them.

use std::net::IpAddr;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, SslNegotiation};

use super::options::Options;

const SOCKET_DIR: &str = "/var/run/postgresql";

#[derive(Debug, PartialEq)]
pub(super) struct Server {
    /// A name, an address, or the directory of a socket.
    pub(super) host: String,
    /// Where to reach it without looking its name up.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
}

impl Server {
    pub(super) fn is_socket(&self) -> bool {
        self.address.is_none() && self.host.starts_with('/')
    }

    pub(super) fn is_local(&self) -> bool {
        let is_loopback = self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
        self.is_socket() || (self.address.is_none() && (is_loopback || self.host == "localhost"))
    }

    pub(super) fn name_in_passfile(&self) -> &str {
        match self.host.as_str() {
            SOCKET_DIR => "localhost",
            host => host,
        }
    }
}

/// At least one.
pub(super) fn servers(options: &Options) -> Result<Vec<Server>, String> {
    let [hosts, addresses, ports] = ["host", "hostaddr", "port"].map(|name| options.list(name));
    let count = hosts.len().max(addresses.len()).max(1);
    if ![0, count].contains(&hosts.len()) || ![0, count].contains(&addresses.len()) {
        return Err("give one hostaddr for each host".into());
    }
    if ![0, 1, count].contains(&ports.len()) {
        return Err("give one port, or one for each host".into());
    }
    let server = |at: usize| {
        let [host, address, port] = [
            hosts.get(at),
            addresses.get(at),
            ports.get(at).or(ports.first()),
        ]
        .map(|item| item.map(|item| item.trim()).filter(|item| !item.is_empty()));
        Ok(Server {
            host: host.or(address).unwrap_or(SOCKET_DIR).to_owned(),
            address: (address.map(str::parse).transpose())
                .map_err(|_| format!("{} must be an IP address", options.origin("hostaddr")))?,
            port: (port.map_or(Ok(5432), str::parse))
                .map_err(|_| format!("{} must be a number up to 65535", options.origin("port")))?,
        })
    };
    (0..count).map(server).collect()
}

/// A whole number, or `default` if it is not positive.
pub(super) fn positive(options: &Options, name: &str, default: u32) -> Result<u32, String> {
    let number = options.number::<i32>(name)?.filter(|number| *number > 0);
    Ok(number.map_or(default, i32::unsigned_abs))
}

/// All but the server, the password and TLS.
pub(super) fn driver(options: &Options) -> Result<Config, String> {
    let user = (options.text("user").or_else(|| whoami::username().ok()))
        .ok_or("there is no user to connect as; name one in --database-url")?;
    let application = (options.text("application_name"))
        .or_else(|| options.text("fallback_application_name"))
        .unwrap_or_else(|| "gridseal".into());
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    let binding = options.choice("channel_binding", &bindings)?;
    let negotiations = [
        ("postgres", SslNegotiation::Postgres),
        ("direct", SslNegotiation::Direct),
    ];
    let negotiation = options.choice("sslnegotiation", &negotiations)?;
    options.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
    options.choice(
        "client_encoding",
        &[("UTF8", ()), ("UTF-8", ()), ("auto", ())],
    )?;
    let seconds =
        |name, default| positive(options, name, default).map(|n| Duration::from_secs(n.into()));
    let unacknowledged = positive(options, "tcp_user_timeout", 30_000)?;

    let mut config = Config::new();
    config
        .dbname(options.text("dbname").unwrap_or_else(|| user.clone()))
        .user(user)
        .application_name(application)
        .channel_binding(binding.unwrap_or(ChannelBinding::Prefer))
        .ssl_negotiation(negotiation.unwrap_or_default())
        .keepalives(options.number::<u32>("keepalives")? != Some(0))
        .keepalives_idle(seconds("keepalives_idle", 15)?)
        .keepalives_interval(seconds("keepalives_interval", 5)?)
        .keepalives_retries(positive(options, "keepalives_count", 3)?)
        .tcp_user_timeout(Duration::from_millis(unacknowledged.into()));
    if let Some(server_options) = options.text("options") {
        config.options(server_options);
    }
    Ok(config)
}

#[cfg(test)]
mod tests {
    use super::super::options::tests::parse;
    use super::*;

    fn of(text: &str) -> Result<Vec<Server>, String> {
        servers(&parse(text, &[]).unwrap())
    }

    #[test]
    fn hosts_addresses_and_ports_are_paired() {
        let cases = [
            ("", "/var/run/postgresql 5432 true"),
            ("host=localhost,b port=7", "localhost 7 true|b 7 false"),
            ("postgres://[::1],b:7", "::1 5432 true|b 7 false"),
            ("hostaddr=192.0.2.1", "192.0.2.1 5432 false"),
            ("host=localhost hostaddr=192.0.2.1", "localhost 5432 false"),
        ];
        for (text, expected) in cases {
            let show = |it: &Server| format!("{} {} {}", it.host, it.port, it.is_local());
            assert_eq!(
                Vec::from_iter(of(text).unwrap().iter().map(show)).join("|"),
                expected
            );
        }
        for (text, expected) in [
            ("host=a,b,c port=1,2", "one for each host"),
            ("host=a,b hostaddr=::1", "one hostaddr for each"),
            ("hostaddr=a", "IP address"),
            ("port=65536", "port must be a number"),
        ] {
            assert!(of(text).unwrap_err().contains(expected), "{text}");
        }
    }

    #[test]
    fn a_bad_value_is_blamed_on_where_it_came_from() {
        let error = |text, variables| driver(&parse(text, variables).unwrap()).unwrap_err();
        assert_eq!(
            error("user=u", &[("PGGSSENCMODE", "require")]),
            "PGGSSENCMODE must be one of disable, prefer"
        );
        assert_eq!(
            error("user=u keepalives_idle=soon", &[]),
            "keepalives_idle must be a number"
        );
    }
}

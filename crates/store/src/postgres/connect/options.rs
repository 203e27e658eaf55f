//! libpq's connection options: a URL or `key=value` pairs, with `PG*` variables for what those leave out.
//! No error quotes a value, since a misplaced one may be a password.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;

/// Each supported option, and its variable if it has one.
const SUPPORTED: &[(&str, &str)] = &[
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcompression", ""),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];

/// These may be meant for other programs, so they are no error.
const IGNORED_VARIABLES: &[&str] = &[
    "PGREQUIREAUTH",
    "PGREQUIREPEER",
    "PGREQUIRESSL",
    "PGSERVICE",
    "PGSSLCERTMODE",
    "PGSSLCRL",
    "PGSSLCRLDIR",
    "PGSSLMAXPROTOCOLVERSION",
];

type Pair = (String, Vec<u8>);

pub(super) struct Options {
    values: BTreeMap<&'static str, Vec<u8>>,
    /// The variable that an option came from.
    variables: BTreeMap<&'static str, &'static str>,
    home: Option<PathBuf>,
}

impl Options {
    pub(super) fn parse(
        text: &str,
        environment: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, String> {
        let url = (text.strip_prefix("postgres://")).or(text.strip_prefix("postgresql://"));
        let pairs = match url {
            Some(url) => of_url(url)?,
            None => join_hosts(of_keywords(text)?),
        };
        let mut values = BTreeMap::new();
        for (name, value) in pairs {
            let (name, value) = match (name.as_str(), &value[..]) {
                ("ssl", b"true") => ("sslmode", b"require".to_vec()),
                ("keepalives_retries", _) => ("keepalives_count", value),
                (name, _) => (name, value),
            };
            let known = SUPPORTED.iter().find(|(known, _)| *known == name);
            values.insert(known.ok_or_else(|| unsupported(name))?.0, value);
        }
        let mut variables = BTreeMap::new();
        for &(name, variable) in SUPPORTED {
            if !variable.is_empty()
                && !values.contains_key(name)
                && let Some(value) = environment(variable)
            {
                values.insert(name, value.into_bytes());
                variables.insert(name, variable);
            }
        }
        for variable in IGNORED_VARIABLES {
            if environment(variable).is_some() {
                tracing::warn!(variable, "this variable is not supported, and is ignored");
            }
        }
        Ok(Self {
            values,
            variables,
            home: environment("HOME").map(PathBuf::from),
        })
    }

    /// An empty value stands for the default.
    pub(super) fn bytes(&self, name: &str) -> Option<&[u8]> {
        let value = self.values.get(name);
        value.map(Vec::as_slice).filter(|value| !value.is_empty())
    }

    pub(super) fn text(&self, name: &str) -> Option<String> {
        (self.bytes(name)).map(|value| String::from_utf8_lossy(value).into_owned())
    }

    pub(super) fn list(&self, name: &str) -> Vec<String> {
        let split = |text: String| text.split(',').map(str::to_owned).collect();
        self.text(name).map(split).unwrap_or_default()
    }

    pub(super) fn number<N: FromStr>(&self, name: &str) -> Result<Option<N>, String> {
        let number = self.text(name).map(|text| text.trim().parse()).transpose();
        number.map_err(|_| format!("{} must be a number", self.origin(name)))
    }

    /// What the option's value stands for among `choices`.
    pub(super) fn choice<T: Copy>(
        &self,
        name: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, String> {
        let choose = |text: String| {
            let chosen = choices
                .iter()
                .find(|(word, _)| text.eq_ignore_ascii_case(word));
            chosen.map(|(_, value)| *value).ok_or_else(|| {
                let words = Vec::from_iter(choices.iter().map(|(word, _)| *word));
                format!("{} must be one of {}", self.origin(name), words.join(", "))
            })
        };
        self.text(name).map(choose).transpose()
    }

    /// Whether the connection string itself has it.
    pub(super) fn is_written(&self, name: &str) -> bool {
        self.bytes(name).is_some() && !self.variables.contains_key(name)
    }

    pub(super) fn path(&self, name: &str) -> Option<PathBuf> {
        self.text(name).map(PathBuf::from)
    }

    /// One of libpq's files in the home directory, if it is there.
    pub(super) fn in_home(&self, file: &str) -> Option<PathBuf> {
        Some(self.home.as_ref()?.join(file)).filter(|path| path.exists())
    }

    /// What the user knows the option as.
    pub(super) fn origin<'a>(&self, name: &'a str) -> &'a str {
        self.variables.get(name).copied().unwrap_or(name)
    }
}

fn unsupported(name: &str) -> String {
    match name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        true => format!("the option `{name}` is not supported; leave it out"),
        false => malformed(),
    }
}

fn malformed() -> String {
    "--database-url must be a URL such as postgres://user@host/database, or key=value pairs".into()
}

/// `url` is what follows the scheme.
fn of_url(url: &str) -> Result<Vec<Pair>, String> {
    let decode = |text: &str| Vec::from_iter(percent_encoding::percent_decode_str(text));
    // A password may hold `/` or `?` unescaped, and a parameter `@`.
    let reaches_parameters = |before: &str| {
        let query = (before.split_once('/')).and_then(|(_, path)| path.split_once('?'));
        query.is_some_and(|(_, query)| query.contains('='))
    };
    let (login, rest) = (url.split_once('@'))
        .filter(|(before, _)| !reaches_parameters(before))
        .unwrap_or(("", url));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, dbname) = rest.split_once('/').unwrap_or((rest, ""));
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for server in servers.split(',') {
        let (host, port) = match server.strip_prefix('[') {
            None => server.split_once(':').unwrap_or((server, "")),
            Some(ipv6) => match ipv6.split_once(']').ok_or_else(malformed)? {
                (host, "") => (host, ""),
                (host, port) => (host, port.strip_prefix(':').ok_or_else(malformed)?),
            },
        };
        hosts.push(host);
        ports.push(port);
    }
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [
        ("user", user),
        ("password", password),
        ("host", hosts.as_str()),
        ("port", ports.as_str()),
        ("dbname", dbname),
    ];
    let parts = (parts.into_iter())
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| (name.to_owned(), decode(value)));
    let mut parameters = Vec::new();
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (name, value) = parameter.split_once('=').ok_or_else(malformed)?;
        let name = String::from_utf8_lossy(&decode(name)).into_owned();
        parameters.push((name, decode(value)));
    }
    Ok(parts.chain(join_hosts(parameters)).collect())
}

fn of_keywords(text: &str) -> Result<Vec<Pair>, String> {
    let (mut pairs, mut rest) = (Vec::new(), text.trim_start());
    while !rest.is_empty() {
        let (name, after) = rest.split_once('=').ok_or_else(malformed)?;
        let quoted = after.trim_start().strip_prefix('\'');
        let (mut chars, mut value) = (quoted.unwrap_or(after.trim_start()).chars(), String::new());
        loop {
            match (chars.next(), quoted.is_some()) {
                (None, true) => return Err("a quote in --database-url is not closed".into()),
                (None, false) | (Some('\''), true) => break,
                (Some(c), false) if c.is_whitespace() => break,
                (Some('\\'), _) => value.extend(chars.next()),
                (Some(c), _) => value.push(c),
            }
        }
        pairs.push((name.trim_end().to_owned(), value.into_bytes()));
        rest = chars.as_str().trim_start();
    }
    Ok(pairs)
}

/// libpq would keep only the last of `host=a host=b`, and so lose a server to fail over to.
fn join_hosts(mut pairs: Vec<Pair>) -> Vec<Pair> {
    let all = |name: &str| {
        let named = pairs.iter().filter(|pair| pair.0 == name);
        Vec::from_iter(named.map(|pair| pair.1.clone()))
    };
    let lists = ["host", "hostaddr", "port"].map(|name| (name, all(name)));
    if lists[..2].iter().any(|(_, values)| values.len() > 1) {
        let given = lists.into_iter().filter(|(_, values)| !values.is_empty());
        pairs.extend(given.map(|(name, values)| (name.to_owned(), values.join(&b','))));
    }
    pairs
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(crate) fn parse(text: &str, variables: &[(&str, &str)]) -> Result<Options, String> {
        Options::parse(text, |name| {
            let variable = variables.iter().find(|variable| variable.0 == name);
            variable.map(|variable| variable.1.to_owned())
        })
    }

    fn shown(text: &str, variables: &[(&str, &str)]) -> String {
        let options = parse(text, variables).unwrap();
        let names = options.values.keys();
        let pairs = names.filter_map(|name| Some(format!("{name}={}", options.text(name)?)));
        Vec::from_iter(pairs).join("|")
    }

    #[test]
    fn both_forms_are_read() {
        let cases = [
            ("postgresql://", ""),
            (
                "postgres://u:p%40+s@h:1/d?sslmode=disable&options=-c%20a%3Db",
                "dbname=d|host=h|options=-c a=b|password=p@+s|port=1|sslmode=disable|user=u",
            ),
            ("postgres://a,[::1]:2,[::2]", "host=a,::1,::2|port=,2,"),
            ("postgres://%2Frun%2Fpg/d", "dbname=d|host=/run/pg"),
            ("postgres://h:1/?host=/run&port=2", "host=/run|port=2"),
            ("postgres://u:a/b?c@h", "host=h|password=a/b?c|user=u"),
            ("postgres://h/d?user=a@b", "dbname=d|host=h|user=a@b"),
            ("postgres://?ssl=true", "sslmode=require"),
            (
                "postgres://u:sslmode=verify-ca@h",
                "host=h|password=sslmode=verify-ca|user=u",
            ),
            (
                r" host = h password='a \'b\\' user=c\ d dbname=''",
                r"host=h|password=a 'b\|user=c d",
            ),
            (
                "port=1 port=2 keepalives_retries=3",
                "keepalives_count=3|port=2",
            ),
            ("host=a port=1 host=b port=2", "host=a,b|port=1,2"),
        ];
        for (text, expected) in cases {
            assert_eq!(shown(text, &[]), expected, "{text}");
        }
    }

    #[test]
    fn variables_give_only_what_is_left_out() {
        let variables = [("PGHOST", "other"), ("PGPORT", "7"), ("PGPASSWORD", "p")];
        assert_eq!(
            shown("postgres://h", &variables),
            "host=h|password=p|port=7"
        );
        assert_eq!(
            shown("port='' password=q", &variables),
            "host=other|password=q"
        );
    }

    #[test]
    fn a_refusal_names_the_option_and_never_a_password() {
        let cases = [
            (
                "postgres://u:secret@h?sslcrl=x",
                "`sslcrl` is not supported",
            ),
            ("service=x password=secret", "`service` is not supported"),
            ("mysql://u:secret@h?a=b", "must be a URL"),
            ("password=my secret host=h", "must be a URL"),
            ("postgres://u:secret@[::1", "must be a URL"),
            ("postgres://h?secret", "must be a URL"),
            ("password='secret", "not closed"),
        ];
        for (text, expected) in cases {
            let error = parse(text, &[]).err().unwrap();
            assert!(
                error.contains(expected) && !error.contains("secret"),
                "{error}"
            );
        }
    }
}

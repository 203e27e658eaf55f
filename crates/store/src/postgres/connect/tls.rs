//! What `sslmode` and its kin come to. Unlike libpq, no mode leaves a certificate unverified, and
//! none falls back to plain text.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::options::Options;
use super::verifier::Verifier;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Encryption {
    Never,
    /// For a server on this machine that refuses plain text.
    IfRefused,
    Always,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Disable,
    VerifyCa,
    VerifyFull,
}

const MODES: &[(&str, Mode)] = &[
    ("disable", Mode::Disable),
    ("allow", Mode::VerifyFull),
    ("prefer", Mode::VerifyFull),
    ("require", Mode::VerifyFull),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];
/// Whether each rules out TLS 1.2. Nothing older is ever used.
const MIN_VERSIONS: &[(&str, bool)] = &[
    ("TLSv1", false),
    ("TLSv1.1", false),
    ("TLSv1.2", false),
    ("TLSv1.3", true),
];

pub(super) struct Tls {
    pub(super) encryption: Encryption,
    root_file: Option<PathBuf>,
    checks_name: bool,
    /// The files of the client's certificate and key.
    client: Option<(PathBuf, PathBuf)>,
    sends_name: bool,
    needs_tls13: bool,
}

impl Tls {
    /// `ca_file` is that of `--database-ca`.
    pub(super) fn new(
        options: &Options,
        ca_file: Option<&Path>,
        is_local: bool,
    ) -> Result<Self, String> {
        let mut mode = options.choice("sslmode", MODES)?;
        // The environment may have been set up for other programs.
        if mode == Some(Mode::Disable) && !is_local && !options.is_written("sslmode") {
            tracing::warn!("PGSSLMODE=disable is ignored for another machine; say it in the URL");
            mode = None;
        }
        let names_files = options.is_written("sslrootcert") || options.is_written("sslcert");
        let encryption = match mode {
            Some(Mode::Disable) => Encryption::Never,
            None if is_local && !names_files => Encryption::IfRefused,
            _ => Encryption::Always,
        };
        let ca_file = ca_file.filter(|_| !options.is_written("sslrootcert"));
        let root_file = (ca_file.map(Path::to_owned))
            .or_else(|| options.path("sslrootcert"))
            .or_else(|| options.in_home(".postgresql/root.crt"))
            .filter(|path| path != Path::new("system"));
        // Anyone can get a certificate from the system's CAs, and `--database-ca` promises the check.
        let checks_name = mode != Some(Mode::VerifyCa) || root_file.is_none() || ca_file.is_some();
        if !checks_name && !options.is_written("sslrootcert") {
            tracing::warn!("the database's name is not checked, because sslmode is verify-ca");
        }
        let file = |name, default| options.path(name).or_else(|| options.in_home(default));
        let client = match file("sslkey", ".postgresql/postgresql.key") {
            None if options.text("sslcert").is_some() => {
                return Err(format!("{} needs sslkey", options.origin("sslcert")));
            }
            key => file("sslcert", ".postgresql/postgresql.crt").zip(key),
        };
        Ok(Self {
            encryption,
            root_file,
            checks_name,
            client,
            sends_name: options.number::<u8>("sslsni")? != Some(0),
            needs_tls13: options.choice("ssl_min_protocol_version", MIN_VERSIONS)? == Some(true),
        })
    }

    /// It reads the files each time, so that renewing them needs no restart.
    pub(super) fn connector(&self) -> Result<MakeRustlsConnect, String> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Verifier::new(self.root_file.as_deref(), self.checks_name, algorithms)?;
        let versions = [&TLS13, &TLS12];
        let builder = rustls::ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions[..if self.needs_tls13 { 1 } else { 2 }])
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &self.client {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                let key = client_key(certificate, key, &provider)?;
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(key)))
            }
        };
        config.enable_sni = self.sends_name;
        // `sslnegotiation=direct` needs it.
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(MakeRustlsConnect::new(config))
    }
}

fn unusable(path: &Path, why: impl Display) -> String {
    format!("cannot use {}: {why}", path.display())
}

/// At least one.
pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let content = std::fs::read(path).map_err(|error| unusable(path, error))?;
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&content).collect();
    (all.ok().filter(|all| !all.is_empty()))
        .ok_or_else(|| unusable(path, "it must hold certificates in PEM"))
}

fn client_key(
    certificate: &Path,
    path: &Path,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, String> {
    let metadata = path.metadata().map_err(|error| unusable(path, error))?;
    // As in libpq, a key that root owns may be shared with its group.
    if metadata.mode() & if metadata.uid() == 0 { 0o037 } else { 0o077 } != 0 {
        return Err(unusable(path, "others may read it; chmod it to 0600"));
    }
    let key = PrivateKeyDer::from_pem_file(path).map_err(|error| {
        unusable(
            path,
            format!("{error}; it must be an unencrypted key in PEM"),
        )
    })?;
    let key =
        (provider.key_provider.load_private_key(key)).map_err(|error| unusable(path, error))?;
    let chain = certificates(certificate)?;
    // rustls would compare them too, but refuses the version 1 certificates that servers accept.
    let fits = x509_parser::parse_x509_certificate(&chain[0]).is_ok_and(|(_, fields)| {
        (key.public_key()).is_none_or(|public| public[..] == *fields.public_key().raw)
    });
    match fits {
        true => Ok(CertifiedKey::new(chain, key)),
        false => Err(unusable(path, "it is not the key of sslcert")),
    }
}

#[cfg(test)]
mod tests {
    use super::super::options::tests::parse;
    use super::*;

    #[test]
    fn plain_text_needs_asking_for_or_a_server_on_this_machine() {
        let of = |text: &str, is_local| {
            let tls = Tls::new(&parse(text, &[]).unwrap(), None, is_local);
            tls.unwrap().encryption
        };
        assert_eq!(of("sslmode=disable", false), Encryption::Never);
        let by_variable = parse("", &[("PGSSLMODE", "disable")]).unwrap();
        let remote = Tls::new(&by_variable, None, false).unwrap();
        assert_eq!(remote.encryption, Encryption::Always);
        assert_eq!(of("", true), Encryption::IfRefused);
        assert_eq!(of("", false), Encryption::Always);
        assert_eq!(of("sslrootcert=file", true), Encryption::Always);
        for (mode, _) in &MODES[1..] {
            assert_eq!(of(&format!("sslmode={mode}"), true), Encryption::Always);
        }
    }

    #[test]
    fn only_verify_ca_with_roots_in_libpqs_way_skips_the_name() {
        let variable = &[("PGSSLROOTCERT", "variable")][..];
        let cases = [
            ("sslmode=verify-ca", &[][..], None, None, true),
            (
                "sslmode=verify-ca sslrootcert=system",
                variable,
                None,
                None,
                true,
            ),
            (
                "sslmode=verify-ca",
                variable,
                Some("flag"),
                Some("flag"),
                true,
            ),
            ("sslmode=require", variable, None, Some("variable"), true),
            ("sslmode=verify-ca", variable, None, Some("variable"), false),
            (
                "sslmode=verify-ca sslrootcert=url",
                variable,
                Some("flag"),
                Some("url"),
                false,
            ),
        ];
        for (text, variables, flag, roots, checks_name) in cases {
            let options = parse(text, variables).unwrap();
            let tls = Tls::new(&options, flag.map(Path::new), false).unwrap();
            let expected = (roots.map(PathBuf::from), checks_name);
            assert_eq!((tls.root_file, tls.checks_name), expected, "{text}");
        }
    }
}

//! Where a sink connects to, and how. Files are read for each connection, so they can be replaced
//! while the bridge runs. No error quotes a secret, or a URL beyond its host.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use gridseal_client::tls;
use reqwest::Url;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

#[derive(Clone, clap::Args)]
pub(super) struct TlsOptions {
    /// Trust only the CA in this PEM file [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A client certificate to show, in PEM
    #[arg(long, requires = "key_file", value_name = "FILE")]
    cert_file: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, requires = "cert_file", value_name = "FILE")]
    key_file: Option<PathBuf>,
}

pub(super) struct Destination {
    pub(super) url: Url,
    /// With the brackets of an IPv6 address.
    pub(super) host: String,
    tls: Option<TlsOptions>,
}

impl Destination {
    /// `scheme` is the one without TLS.
    pub(super) fn parse(url: &str, scheme: &str, tls: TlsOptions) -> Result<Self> {
        let form = || format!("--url must be {scheme}://HOST:PORT or {scheme}s://HOST:PORT");
        let url = Url::parse(url).with_context(form)?;
        let is_secure = url.scheme().strip_suffix('s') == Some(scheme);
        let host = url.host_str().filter(|host| !host.is_empty());
        let host = host.filter(|_| is_secure || url.scheme() == scheme);
        let host = host.with_context(form)?.to_owned();
        ensure!(
            url.username().is_empty() && url.password().is_none(),
            "--url must hold no name or password, since other users of this machine can see it"
        );
        ensure!(
            is_secure || (tls.ca_file.is_none() && tls.cert_file.is_none()),
            "--ca-file and --cert-file need a URL that begins with {scheme}s://"
        );
        let ip = host.trim_matches(['[', ']']).parse::<IpAddr>();
        if !is_secure && host != "localhost" && !ip.is_ok_and(|ip| ip.is_loopback()) {
            tracing::warn!("readings go to {host} unencrypted; use {scheme}s:// to protect them");
        }
        Ok(Self {
            url,
            host,
            tls: is_secure.then_some(tls),
        })
    }

    /// Nothing for a URL without TLS.
    pub(super) fn tls(&self) -> Result<Option<ClientConfig>> {
        self.tls.as_ref().map(TlsOptions::config).transpose()
    }
}

impl TlsOptions {
    fn config(&self) -> Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.ca_file {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        ensure!(
            !roots.is_empty(),
            "there is no CA certificate to trust; pass one with --ca-file"
        );
        let builder = ClientConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let (Some(chain), Some(path)) = (&self.cert_file, &self.key_file) else {
            return Ok(builder.with_no_client_auth());
        };
        let key = PrivateKeyDer::from_pem_slice(&read(path)?)
            .map_err(|_| anyhow!("{} holds no private key in PEM", path.display()))?;
        builder
            .with_client_auth_cert(certificates(chain)?, key)
            .context("cannot use --cert-file with --key-file")
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.with_context(|| format!("{} holds no certificate in PEM", path.display()))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// The content of a file, without the end of its line.
pub(super) fn read_secret(path: &Path) -> Result<Vec<u8>> {
    let mut secret = read(path)?;
    while secret.pop_if(|last| b"\r\n".contains(last)).is_some() {}
    Ok(secret)
}

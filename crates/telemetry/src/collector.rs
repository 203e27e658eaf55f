//! Where the standard `OTEL_*` variables say that a signal should go.

use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use opentelemetry_otlp::{WithHttpConfig, WithTonicConfig};
use tonic::transport::{Certificate, ClientTlsConfig};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(format!("OTEL_{name}"))
        .ok()
        .filter(|value| !value.is_empty())
}

fn is_true(value: Option<String>) -> bool {
    value.is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

/// The exporters read most variables themselves. This supplies what they leave out.
pub(crate) struct Collector {
    signal: &'static str,
    pub(crate) speaks_grpc: bool,
    /// Certificates to trust beside the system's, in PEM.
    roots: Option<Vec<u8>>,
}

impl Collector {
    /// Nothing leaves unless an endpoint or an exporter is named.
    pub(crate) fn of(signal: &'static str) -> Result<Option<Self>> {
        let mut collector = Self {
            signal,
            speaks_grpc: false,
            roots: None,
        };
        let is_named = match variable(&format!("{signal}_EXPORTER")) {
            Some(list) => list.split(',').any(|name| name.trim() == "otlp"),
            None => collector.setting("ENDPOINT").is_some(),
        };
        if !is_named || is_true(variable("SDK_DISABLED")) {
            return Ok(None);
        }
        collector.speaks_grpc = match collector.setting("PROTOCOL").as_deref() {
            None | Some("http/protobuf") => false,
            Some("grpc") => true,
            Some(other) => {
                bail!("OTEL_EXPORTER_OTLP_PROTOCOL is {other:?}; choose grpc or http/protobuf")
            }
        };
        if let Some(path) = collector.setting("CERTIFICATE") {
            // Readings matter more than telemetry, so the service starts all the same.
            match read_roots(&path) {
                Ok(roots) => collector.roots = Some(roots),
                Err(error) => {
                    tracing::warn!(path, %error, "cannot use OTEL_EXPORTER_OTLP_CERTIFICATE");
                }
            }
        }
        Ok(Some(collector))
    }

    pub(crate) fn over_grpc<B: WithTonicConfig>(&self, exporter: B) -> B {
        let is_tls =
            self.setting("ENDPOINT")
                .is_some_and(|endpoint| match endpoint.split_once("://") {
                    Some((scheme, _)) => scheme.eq_ignore_ascii_case("https"),
                    None => !is_true(self.setting("INSECURE")),
                });
        if !is_tls {
            return exporter;
        }
        let roots = self.roots.iter().map(Certificate::from_pem);
        exporter.with_tls_config(
            ClientTlsConfig::new()
                .with_enabled_roots()
                .ca_certificates(roots),
        )
    }

    pub(crate) fn over_http<B: WithHttpConfig>(&self, exporter: B) -> Result<B> {
        let Some(roots) = &self.roots else {
            return Ok(exporter);
        };
        let timeout = self.setting("TIMEOUT").and_then(|ms| ms.parse().ok());
        let client = reqwest::blocking::Client::builder()
            .timeout(timeout.map_or(DEFAULT_TIMEOUT, Duration::from_millis))
            .tls_certs_merge(reqwest::Certificate::from_pem_bundle(roots)?);
        // A blocking client cannot be made on a thread of the runtime.
        let client = std::thread::spawn(move || client.build()).join();
        Ok(exporter.with_http_client(client.map_err(|_| anyhow!("cannot make an HTTP client"))??))
    }

    /// The signal's own, or else the common one.
    fn setting(&self, name: &str) -> Option<String> {
        variable(&format!("EXPORTER_OTLP_{}_{name}", self.signal))
            .or_else(|| variable(&format!("EXPORTER_OTLP_{name}")))
    }
}

fn read_roots(path: &str) -> Result<Vec<u8>> {
    let pem = std::fs::read(path)?;
    let roots = reqwest::Certificate::from_pem_bundle(&pem)?;
    ensure!(!roots.is_empty(), "it holds no certificate in PEM");
    Ok(pem)
}

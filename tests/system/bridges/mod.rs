//! `gridseal bridge`. `.ci/bridges` runs the tests that need Mosquitto and Home Assistant.

mod home_assistant;
mod mosquitto;
mod mqtt;
mod replay;
mod webhook;

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::{Background, System, eventually};

/// A running bridge, whose directory is `bridge`.
struct Bridge {
    process: Background,
    log: PathBuf,
}

impl Bridge {
    fn start(system: &System, words: &str) -> Self {
        let log = system.path("bridge.log");
        let mut program = system.cli("bridge").words(words).words("--dir bridge");
        program.0.stderr(File::create(&log).unwrap());
        Self {
            process: program.spawn(),
            log,
        }
    }

    fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    async fn says(&self, text: &str) {
        eventually(&format!("the bridge says {text:?}"), async || {
            self.log().contains(text)
        })
        .await;
    }

    async fn kill(&mut self) {
        self.process.child.kill().await.unwrap();
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- bridge\n{}", self.log());
        }
    }
}

/// The numbers of the half hours of [`crate::support::Meter::send`] that `messages` have of `meter`.
fn half_hours<'a>(messages: impl IntoIterator<Item = &'a Value>, meter: &str) -> BTreeSet<u64> {
    let is_wanted = |it: &&Value| it["type"] == "reading" && it["meter"] == meter;
    let number = |reading: &Value| reading["value"].as_u64().unwrap() / 1000 - 1;
    messages.into_iter().filter(is_wanted).map(number).collect()
}

fn has_all<'a>(
    messages: impl IntoIterator<Item = &'a Value>,
    meter: &str,
    wanted: Range<u64>,
) -> bool {
    half_hours(messages, meter).is_superset(&wanted.collect())
}

/// Writes ca.pem, and a certificate and key for each of `server` and `client`.
pub(crate) fn make_certificates(dir: &Path) {
    let named = |name: &str| {
        let mut params =
            rcgen::CertificateParams::new(["127.0.0.1".into(), "localhost".into()]).unwrap();
        (params.distinguished_name).push(rcgen::DnType::CommonName, name);
        params
    };
    let write = |name: String, label: &str, der: &[u8]| {
        std::fs::write(dir.join(name), pem::encode(&pem::Pem::new(label, der))).unwrap();
    };
    let mut root = named("root");
    root.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let root_key = rcgen::KeyPair::generate().unwrap();
    let root = rcgen::CertifiedIssuer::self_signed(root, root_key).unwrap();
    write("ca.pem".into(), "CERTIFICATE", root.der());
    for name in ["server", "client"] {
        let key = rcgen::KeyPair::generate().unwrap();
        let certificate = named(name).signed_by(&key, &root).unwrap();
        write(format!("{name}.pem"), "CERTIFICATE", certificate.der());
        write(format!("{name}.key"), "PRIVATE KEY", &key.serialize_der());
    }
}

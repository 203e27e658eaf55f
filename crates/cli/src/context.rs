//! The context file: where a system is, and which credentials to use there.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use gridseal_process::settings::parse_toml;
use gridseal_store::file;
use serde::{Deserialize, Serialize};

pub(crate) const FILE: &str = "context.toml";
const CREDENTIALS_DIR: &str = "operator";
/// It also covers the PEM files of the credentials.
const VERSION: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Context {
    version: u32,
    pub(crate) registry: String,
    /// Relative to this file.
    credentials: PathBuf,
    /// By name, where services are from here if not at their registered addresses.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) addresses: BTreeMap<String, String>,
    /// As the registry last listed them, for when it is away.
    #[serde(default)]
    pub(crate) services: Vec<Service>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Service {
    pub(crate) name: String,
    pub(crate) role: String,
    pub(crate) address: String,
}

impl Context {
    pub(crate) fn new(registry: &str) -> Self {
        Self {
            version: VERSION,
            registry: registry.to_owned(),
            credentials: CREDENTIALS_DIR.into(),
            addresses: BTreeMap::new(),
            services: Vec::new(),
        }
    }

    pub(crate) fn load(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path);
        let text = text.map_err(|error| {
            anyhow!(
                "cannot read {}: {error}; check --context, or make one with `gridseal login`",
                path.display()
            )
        })?;
        let parse = || {
            let version = parse_toml::<toml::Table>(&text)?
                .get("version")
                .and_then(toml::Value::as_integer)
                .unwrap_or(0);
            ensure!(
                version <= VERSION.into(),
                "it has format version {version} and this release reads up to {VERSION}; upgrade Gridseal"
            );
            parse_toml(&text)
        };
        parse().with_context(|| format!("cannot use {}", path.display()))
    }

    pub(crate) fn save(&self, path: &Path) -> Result<()> {
        Ok(file::replace(path, toml::to_string(self)?.as_bytes())?)
    }

    /// Where to reach the service called `name` from here.
    pub(crate) fn address_of(&self, name: &str, registered: &str) -> String {
        self.addresses
            .get(name)
            .map_or(registered, String::as_str)
            .to_owned()
    }

    /// Has it look for its credentials in the usual place, wherever they were.
    pub(crate) fn keep_credentials_beside(&mut self) {
        self.credentials = CREDENTIALS_DIR.into();
    }

    /// Where the credentials are, if this context's file is at `path`.
    pub(crate) fn credentials_dir(&self, path: &Path) -> PathBuf {
        path.parent()
            .unwrap_or(Path::new(""))
            .join(&self.credentials)
    }
}

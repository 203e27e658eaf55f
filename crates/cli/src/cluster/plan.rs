//! What runs on which port. It is kept, since tokens and certificates hold the addresses.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result};
use gridseal_api::v1::Role;
use gridseal_process::settings::parse_toml;
use gridseal_runtime::default_port;
use gridseal_store::file;
use serde::{Deserialize, Serialize};

use super::ports::{check_free, free_address, loopback};

const FILE: &str = "dev.toml";
/// In the order in which they must first start.
const ROLES: [Role; 5] = [
    Role::Ca,
    Role::Registry,
    Role::Provider,
    Role::Aggregator,
    Role::Gateway,
];

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Plan {
    pub(super) services: Vec<Planned>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Planned {
    pub(super) name: String,
    pub(super) role: String,
    pub(super) address: SocketAddr,
    pub(super) upstream: String,
}

impl Plan {
    pub(super) fn load(dir: &Path) -> Result<Option<Self>> {
        let path = dir.join(FILE);
        let read = || parse_toml(&std::fs::read_to_string(&path)?);
        path.exists()
            .then(read)
            .transpose()
            .with_context(|| format!("cannot use {}", path.display()))
    }

    pub(super) fn save(&self, dir: &Path) -> Result<()> {
        Ok(file::replace(
            &dir.join(FILE),
            toml::to_string(self)?.as_bytes(),
        )?)
    }

    /// The five services, from `base_port` up, or on any free ports for 0.
    pub(super) fn new(base_port: u16) -> Result<Self> {
        let mut plan = Self::default();
        for role in ROLES {
            let port = base_port
                .checked_add(default_port(role) - default_port(Role::Ca))
                .context("the base port is too high")?;
            plan.add(
                role,
                &role.to_string(),
                "",
                Some(port).filter(|_| base_port != 0),
            )?;
        }
        Ok(plan)
    }

    pub(super) fn add(
        &mut self,
        role: Role,
        name: &str,
        upstream: &str,
        port: Option<u16>,
    ) -> Result<()> {
        let is_unplanned = |address: &SocketAddr| {
            self.services
                .iter()
                .all(|service| service.address != *address)
        };
        let address = match port.map(loopback) {
            Some(address) => check_free(address).map(|()| address)?,
            None => std::iter::from_fn(free_address)
                .find(is_unplanned)
                .context("there is no free port")?,
        };
        self.services.push(Planned {
            name: name.to_owned(),
            role: role.to_string(),
            address,
            upstream: upstream.to_owned(),
        });
        Ok(())
    }

    pub(super) fn get(&self, name: &str) -> Result<&Planned> {
        self.services
            .iter()
            .find(|service| service.name == name)
            .with_context(|| format!("there is no service {name}"))
    }
}

//! Choosing between a store on disk and one in PostgreSQL.

use std::path::PathBuf;

use anyhow::Result;
use gridseal_api::v1::Role;
use gridseal_store::postgres::Database;
use gridseal_store::{Format, Store, passphrase};

use crate::{ServiceOptions, identity, seal_key};

/// The tables in which any service may hold private keys.
const KEY_TABLES: &[&str] = &[
    identity::IDENTITY.name(),
    identity::NEW_KEYS.name(),
    seal_key::KEY.name(),
];

/// The settings of the services that can keep their state in PostgreSQL.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "PostgreSQL")]
pub struct DatabaseOptions {
    /// Keep all state in this database, where any number of replicas can share it; a URL or key=value pairs, as for psql
    #[arg(
        long,
        env = "GRIDSEAL_DATABASE_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    database_url: Option<String>,
    /// The schema to use; two providers in one database need different ones [default: registry or provider]
    #[arg(long, env = "GRIDSEAL_DATABASE_SCHEMA", value_name = "NAME")]
    database_schema: Option<String>,
    /// The PEM certificates that the database's must be signed by [default: the system's]
    #[arg(long, env = "GRIDSEAL_DATABASE_CA", value_name = "FILE")]
    database_ca: Option<PathBuf>,
    /// A file with the passphrase under which the private keys in the database are encrypted
    #[arg(long, env = "GRIDSEAL_DATABASE_PASSPHRASE_FILE", value_name = "FILE")]
    database_passphrase_file: Option<PathBuf>,
}

impl DatabaseOptions {
    pub fn database(&self, role: Role) -> Option<Database> {
        let schema = self
            .database_schema
            .clone()
            .unwrap_or_else(|| role.to_string());
        let url = self.database_url.clone().filter(|url| !url.is_empty())?;
        Some(Database {
            url,
            schema,
            ca_file: self.database_ca.clone(),
        })
    }

    /// Puts the private keys in a database's store under the passphrase, if there is one.
    /// `key_tables` are those that are the service's own.
    pub async fn protect(&self, store: &Store, key_tables: &[&'static str]) -> Result<()> {
        let passphrase = self
            .database_passphrase_file
            .as_deref()
            .map(passphrase::read);
        let passphrase = passphrase.transpose().map_err(|error| {
            anyhow::anyhow!(
                error
                    .to_string()
                    .replace("--passphrase", "--database-passphrase")
            )
        })?;
        Ok(store
            .protect([KEY_TABLES, key_tables].concat(), passphrase)
            .await?)
    }

    /// The store in the database, if one is named, and otherwise the one in the service's directory.
    pub async fn open_store(
        &self,
        service: &ServiceOptions,
        role: Role,
        format: Format,
        migrations: &[&str],
        key_tables: &[&'static str],
    ) -> Result<Store> {
        let Some(database) = self.database(role) else {
            anyhow::ensure!(
                self.database_passphrase_file.is_none(),
                "--database-passphrase-file is for keys in a database; pass --database-url, or leave it out"
            );
            return service.open_store(format);
        };
        anyhow::ensure!(
            !gridseal_store::exists(&service.dir),
            "{} holds a store that the database would hide; move it with `gridseal migrate`, or choose another --dir",
            service.dir.display()
        );
        let store = Store::connect(&service.dir, format, &database, migrations)?;
        self.protect(&store, key_tables).await?;
        Ok(store)
    }
}

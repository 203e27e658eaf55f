//! Choosing between a store on disk and one in PostgreSQL.

use std::path::PathBuf;

use anyhow::Result;
use gridseal_api::v1::Role;
use gridseal_store::postgres::Database;
use gridseal_store::{Format, Store};

use crate::ServiceOptions;

/// The settings of the services that can keep their state in PostgreSQL.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "PostgreSQL")]
pub struct DatabaseOptions {
    /// Keep all state in this database, where any number of replicas can share it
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

    /// The store in the database, if one is named, and otherwise the one in the service's directory.
    pub fn open_store(
        &self,
        service: &ServiceOptions,
        role: Role,
        format: Format,
        migrations: &[&str],
    ) -> Result<Store> {
        let Some(database) = self.database(role) else {
            return service.open_store(format);
        };
        anyhow::ensure!(
            !gridseal_store::exists(&service.dir),
            "{} holds a store that the database would hide; move it with `gridseal migrate`, or choose another --dir",
            service.dir.display()
        );
        Ok(Store::connect(&service.dir, format, &database, migrations)?)
    }
}

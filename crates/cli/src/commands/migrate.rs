//! `gridseal migrate`: moving a service's store into PostgreSQL.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gridseal_api::v1::Role;
use gridseal_runtime::{DatabaseOptions, audit};
use gridseal_store::{Error, Store};

const CACHE_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The directory of a stopped registry or provider. It keeps its data
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    #[command(flatten)]
    database: DatabaseOptions,
}

/// One transaction does it all, so the database ends up with everything or nothing.
pub(crate) async fn run(options: Options) -> Result<()> {
    let dir = &options.dir;
    ensure!(
        gridseal_store::exists(dir),
        "{} holds no store; check --dir",
        dir.display()
    );
    let (role, format, migrations, source) =
        match Store::open(dir, gridseal_registry::STORE, CACHE_BYTES) {
            Err(Error::WrongKind { .. }) => {
                let source = match Store::open(dir, gridseal_provider::STORE, CACHE_BYTES) {
                    wrong @ Err(Error::WrongKind { .. }) => {
                        wrong.context("only a registry or a provider can move")?
                    }
                    source => source?,
                };
                (
                    Role::Provider,
                    gridseal_provider::STORE,
                    gridseal_provider::MIGRATIONS,
                    source,
                )
            }
            source => (Role::Registry, gridseal_registry::STORE, &[][..], source?),
        };
    let database = options
        .database
        .database(role)
        .context("there is no database to move to; pass --database-url")?;
    let target = Store::connect(dir, format, &database, migrations)?;
    // A schema that is in use must not be given a passphrase by mistake.
    ensure!(target.peek(|txn| txn.is_empty())?, Error::Occupied);
    let key_tables = match role {
        Role::Provider => gridseal_provider::KEY_TABLES,
        _ => gridseal_registry::KEY_TABLES,
    };
    options.database.protect(&target, key_tables).await?;
    audit::record_export(&source, super::backup::local_user(), "store.migrate").await?;
    let copy = target.write(move |to| {
        source.peek(|from| match role {
            Role::Provider => gridseal_provider::copy_into_sql(from, to),
            _ => Ok(to.copy_from(from, None::<&gridseal_store::Table<()>>)?),
        })
    });
    copy.await?;
    eprintln!(
        "moved to the schema {}; start the {role} with --database-url and a new, empty --dir",
        database.schema
    );
    Ok(())
}

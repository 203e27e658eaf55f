//! `gridseal login`: a person's enrolment.

use std::path::PathBuf;

use anyhow::{Context, Result};
use gridseal_api::names;
use gridseal_api::v1::Role;
use gridseal_client::{JoinSecret, TokenOptions};

use crate::Connection;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Where to write context.toml and the credentials
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    #[command(flatten)]
    token: TokenOptions,
    /// In place of a token, a file with your secret from the registry's members file
    #[arg(
        long,
        requires = "registry",
        conflicts_with = "token_file",
        value_name = "FILE"
    )]
    secret_file: Option<PathBuf>,
    /// Where the registry is from here, such as through a tunnel [default: where the token says]
    #[arg(long, value_name = "HOST:PORT")]
    registry: Option<String>,
    /// Where another service is from here, if not at its registered address; may be repeated
    #[arg(long = "address", value_parser = named_address, value_name = "NAME=HOST:PORT")]
    addresses: Vec<(String, String)>,
}

fn named_address(text: &str) -> Result<(String, String)> {
    let (name, address) = text
        .split_once('=')
        .context("write it as provider=localhost:7404")?;
    names::host_of(address)?;
    Ok((name.to_owned(), address.to_owned()))
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let mut token = match &options.secret_file {
        Some(path) => JoinSecret::read(path)?.token(Role::Admin, ""),
        None => options.token.require()?,
    };
    token.address = options.registry.unwrap_or(token.address);
    let mut connection = Connection::login(&options.dir, &token).await?;
    connection.set_addresses(options.addresses)?;
    connection.services().await?;
    eprintln!(
        "export GRIDSEAL_CONTEXT={}",
        std::path::absolute(connection.context_path())?.display()
    );
    Ok(())
}

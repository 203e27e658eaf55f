use std::path::PathBuf;

use anyhow::Result;
use gridseal_runtime::TokenOptions;

use crate::Connection;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Where to write context.toml and the credentials
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    #[command(flatten)]
    token: TokenOptions,
    /// Where the registry is from here, such as through a tunnel [default: where the token says]
    #[arg(long, value_name = "HOST:PORT")]
    registry: Option<String>,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let mut token = options.token.require()?;
    token.address = options.registry.unwrap_or(token.address);
    let connection = Connection::login(&options.dir, &token).await?;
    connection.services().await?;
    eprintln!(
        "export GRIDSEAL_CONTEXT={}",
        std::path::absolute(connection.context_path())?.display()
    );
    Ok(())
}

//! `gridseal dev`: the five services on this machine, until interrupted.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use crate::cluster::Cluster;

const RESTART_PAUSE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Where the services keep their data; started again, they go on from it
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    /// The first of five ports, or 0 for any free ones. A directory keeps the ports of its first start
    #[arg(long, default_value_t = 7400, value_name = "PORT")]
    base_port: u16,
    /// Have the gateway also serve the meters behind the radio modem at this serial port
    #[arg(long, value_name = "PATH")]
    serial: Option<String>,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let shutdown = gridseal_process::shutdown_signal()?;
    let mut cluster = Cluster::plan(&std::env::current_exe()?, &options.dir, options.base_port)?;
    if let Some(port) = options.serial {
        let variable = "gateway/GRIDSEAL_SERIAL".to_owned();
        cluster.environment.push((variable, port));
    }
    let outcome = shutdown.run_until_cancelled(supervise(&mut cluster)).await;
    cluster.stop().await;
    outcome.unwrap_or(Ok(()))
}

async fn supervise(cluster: &mut Cluster) -> Result<()> {
    cluster.start().await?;
    for name in cluster.names() {
        eprintln!(
            "{name:<11} {}  {}",
            cluster.address(&name)?,
            cluster.log_path(&name).display()
        );
    }
    eprintln!(
        "export GRIDSEAL_CONTEXT={}",
        std::path::absolute(cluster.context_path())?.display()
    );
    writeln!(std::io::stdout(), "ready")?;
    loop {
        let exited = cluster.exited();
        exited.iter().for_each(|name| {
            eprintln!("the {name} has ended; starting it again in {RESTART_PAUSE:?}")
        });
        tokio::time::sleep(if exited.is_empty() {
            Duration::from_millis(200)
        } else {
            RESTART_PAUSE
        })
        .await;
        for name in exited {
            if let Err(error) = cluster.launch(&name).await {
                eprintln!("{}", gridseal_process::describe(&error));
            }
        }
    }
}

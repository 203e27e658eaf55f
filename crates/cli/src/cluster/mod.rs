//! A whole system as child processes on this machine, for `dev`, `demo` and the tests.

mod plan;
mod ports;
mod temporary;

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use gridseal_api::v1::{AddMemberRequest, JoinToken, ReplaceMemberRequest, Role};
use gridseal_store::file;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStdin, Command};

use self::plan::{Plan, Planned};
use self::ports::check_free;
pub use self::ports::free_address;
pub(crate) use self::temporary::with_cluster;
use crate::{Connection, context};

const PASSPHRASE_FILE: &str = "ca.passphrase";
const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

struct Process {
    child: Child,
    /// The child stops when this closes, so it cannot outlive even a parent that is killed.
    _lifeline: Option<ChildStdin>,
}

/// The processes are killed when it is dropped.
pub struct Cluster {
    program: PathBuf,
    dir: PathBuf,
    plan: Plan,
    /// Extra variables for the services. One named `service/NAME` is for that service alone.
    pub environment: Vec<(String, String)>,
    running: BTreeMap<String, Process>,
}

impl Cluster {
    /// Plans the five services in `dir`, from `base_port` up or on any free ports for 0, unless
    /// they have been planned there before. `program` is `gridseal`.
    pub fn plan(program: &Path, dir: &Path, base_port: u16) -> Result<Self> {
        file::create_dir(&dir.join("logs"))?;
        let plan = match Plan::load(dir)? {
            Some(plan) => plan,
            None => {
                let plan = Plan::new(base_port)?;
                file::replace(
                    &dir.join(PASSPHRASE_FILE),
                    hex::encode(rand::random::<[u8; 24]>()).as_bytes(),
                )?;
                plan.save(dir)?;
                plan
            }
        };
        Ok(Self {
            program: program.to_owned(),
            dir: dir.to_owned(),
            plan,
            environment: Vec::new(),
            running: BTreeMap::new(),
        })
    }

    /// Starts every service, enrolling whichever has not joined, and returns once all are serving.
    pub async fn start(&mut self) -> Result<()> {
        for name in self.names() {
            self.launch(&name).await?;
        }
        self.connect().await?.services().await.map(drop)
    }

    /// Adds one more service, and starts it.
    pub async fn add(&mut self, role: Role, name: &str, upstream: &str) -> Result<()> {
        self.plan.add(role, name, upstream, None)?;
        self.plan.save(&self.dir)?;
        self.launch(name).await
    }

    /// Starts `name` as one more replica of the provider `original`, whose database it must be given.
    pub(crate) async fn add_replica(&mut self, original: &str, name: &str) -> Result<()> {
        fs::copy(self.token_path(original), self.token_path(name))?;
        self.add(Role::Provider, name, "").await
    }

    /// Starts one service and waits until it serves.
    pub async fn launch(&mut self, name: &str) -> Result<()> {
        let service = self.plan.get(name)?.clone();
        until_free(service.address).await?;
        let mut command = Command::new(&self.program);
        command
            .args([
                "serve",
                "--stop-with-stdin",
                &service.role,
                "--listen",
                &service.address.to_string(),
                "--dir",
            ])
            .arg(self.dir.join(name));
        match Role::from_name(&service.role).context("the plan has an unknown role")? {
            Role::Ca => command
                .arg("--passphrase-file")
                .arg(self.dir.join(PASSPHRASE_FILE)),
            Role::Registry => command
                .arg("--token-file")
                .arg(self.dir.join("ca/registry.token")),
            role => command
                .arg("--token-file")
                .arg(self.invite(&service, role).await?),
        };
        let log = OpenOptions::new()
            .create(true)
            .append(true)
            .open(self.log_path(name))?;
        let own = |variable: &str| {
            variable
                .split_once('/')
                .map_or(Some(variable), |(whose, variable)| {
                    (whose == name).then_some(variable)
                })
                .map(str::to_owned)
        };
        command
            .env_remove("GRIDSEAL_TOKEN")
            .env_remove("GRIDSEAL_CONFIG");
        command.envs(
            self.environment
                .iter()
                .filter_map(|(variable, value)| Some((own(variable)?, value))),
        );
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log)
            .kill_on_drop(true)
            .spawn()?;
        self.running.insert(
            name.to_owned(),
            Process {
                _lifeline: child.stdin.take(),
                child,
            },
        );

        let deadline = Instant::now() + PATIENCE;
        // The port is bound early, but a connection is accepted only once the service is ready.
        while !accepts(service.address).await {
            if self.exited().iter().any(|exited| exited == name) || Instant::now() > deadline {
                let log = fs::read_to_string(self.log_path(name)).unwrap_or_default();
                bail!(
                    "the {name} did not start: {}",
                    log.lines()
                        .last()
                        .unwrap_or("it left no log")
                        .trim_start_matches("error: ")
                );
            }
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Signals a service, and waits for it to end.
    pub async fn signal(&mut self, name: &str, signal: Signal) -> Result<std::process::ExitStatus> {
        let mut process = self
            .running
            .remove(name)
            .with_context(|| format!("the {name} is not running"))?;
        if let Some(pid) = process
            .child
            .id()
            .and_then(|id| Pid::from_raw(id.try_into().ok()?))
        {
            kill_process(pid, signal)?;
        }
        Ok(tokio::time::timeout(PATIENCE, process.child.wait())
            .await
            .with_context(|| format!("the {name} does not stop"))??)
    }

    /// Stops every service cleanly, the last started first.
    pub async fn stop(&mut self) {
        for name in self.names().iter().rev() {
            let _ = self.signal(name, Signal::TERM).await;
        }
    }

    /// The services that were started and have ended by themselves.
    pub fn exited(&mut self) -> Vec<String> {
        self.running
            .iter_mut()
            .filter_map(|(name, process)| {
                (!matches!(process.child.try_wait(), Ok(None))).then(|| name.clone())
            })
            .collect()
    }

    /// As the first admin.
    pub async fn connect(&self) -> Result<Connection> {
        if self.context_path().exists() {
            return Connection::open(&self.context_path()).await;
        }
        let token: JoinToken = fs::read_to_string(self.dir.join("registry/admin.token"))
            .context("the registry has left no admin.token")?
            .parse()?;
        Connection::login(&self.dir, &token).await
    }

    pub fn names(&self) -> Vec<String> {
        self.plan
            .services
            .iter()
            .map(|service| service.name.clone())
            .collect()
    }

    pub fn address(&self, name: &str) -> Result<SocketAddr> {
        Ok(self.plan.get(name)?.address)
    }

    pub fn process_id(&self, name: &str) -> Option<u32> {
        self.running.get(name)?.child.id()
    }

    pub fn context_path(&self) -> PathBuf {
        self.dir.join(context::FILE)
    }

    pub fn log_path(&self, name: &str) -> PathBuf {
        self.dir.join("logs").join(format!("{name}.log"))
    }

    fn token_path(&self, name: &str) -> PathBuf {
        self.dir.join(format!("{name}.token"))
    }

    /// The file with the service's join token, which is asked for if there is none.
    async fn invite(&self, service: &Planned, role: Role) -> Result<PathBuf> {
        let path = self.token_path(&service.name);
        if !path.exists() {
            let mut registry = self.connect().await?.registry().await?;
            let Planned {
                name,
                address,
                upstream,
                ..
            } = service.clone();
            let request = AddMemberRequest {
                name: name.clone(),
                role: role.into(),
                address: address.to_string(),
                upstream,
                ..Default::default()
            };
            let token = match registry.add_member(request).await {
                // An earlier start was cut off before it saved the token.
                Err(status) if status.code() == tonic::Code::AlreadyExists => {
                    registry
                        .replace_member(ReplaceMemberRequest {
                            name,
                            token_lifetime: None,
                        })
                        .await?
                        .into_inner()
                        .token
                }
                added => added?.into_inner().token,
            };
            file::replace(&path, token.as_bytes())?;
        }
        Ok(path)
    }
}

/// A process that is just ending can hold a port for a moment longer.
async fn until_free(address: SocketAddr) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(2);
    while check_free(address).is_err() {
        if Instant::now() > deadline {
            return check_free(address);
        }
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

/// Whether a TLS server at `address` gets as far as refusing a greeting that is not TLS.
async fn accepts(address: SocketAddr) -> bool {
    let probe = async {
        let mut socket = tokio::net::TcpStream::connect(address).await?;
        socket.write_all(b"ready?\n").await?;
        socket.read_u8().await
    };
    matches!(
        tokio::time::timeout(Duration::from_secs(1), probe).await,
        Ok(Ok(_))
    )
}

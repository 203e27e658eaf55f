//! One connection to the provider after another, under a login that renews itself.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use gridseal_api::hash_secret;
use gridseal_api::v1::{JoinToken, Member, Role};
use gridseal_client::{JoinSecret, Peer};
use gridseal_process::{Backoff, describe};
use tonic::transport::Channel;

use super::health::Side;
use super::state::State;
use super::{Bridge, Options, Sink, alarms, commands, readings};
use crate::{Connection, context};

/// A session that has lasted this long counts as working.
const PROBATION: Duration = Duration::from_secs(1);
/// In seconds. A rotation of the CA's keys waits for every login to follow it.
const MAX_BETWEEN_RENEWAL_CHECKS: u64 = 600;

pub(super) struct Login {
    context: PathBuf,
    /// For a context that may not be there yet, or that is to be replaced.
    token: Option<JoinToken>,
}

impl Login {
    pub(super) fn choose(options: &Options, given: Option<PathBuf>) -> Result<Self> {
        let own = options.dir.join(context::FILE);
        if let (Some(secret), Some(registry)) = (&options.secret_file, &options.registry) {
            return Ok(Self {
                context: own,
                token: Some(JoinSecret::read(secret)?.token(Role::ReadOnly, registry)),
            });
        }
        // The one in the environment is often an admin's.
        let context = own.exists().then_some(own).or(given).context(
            "the bridge has no login; pass --context FILE, or run `gridseal login` with the same --dir",
        )?;
        context::Context::load(&context)?;
        Ok(Self {
            context,
            token: None,
        })
    }
}

/// A failure that trying again cannot mend.
#[derive(Debug)]
struct Mistake(String);

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Mistake {}

/// What following a provider takes.
pub(super) struct Session<'a, S> {
    pub(super) provider: &'a str,
    pub(super) channel: Channel,
    pub(super) state: &'a State,
    pub(super) sink: &'a S,
}

impl Bridge {
    /// Ends only for a mistake in its settings.
    pub(super) async fn feed(&self, sink: &impl Sink) -> Result<()> {
        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
        loop {
            match self.session(sink, &mut backoff).await {
                Ok(()) => {}
                Err(error) if error.is::<Mistake>() => return Err(error),
                Err(error) => self.health.note_failure(Side::Provider, &error),
            }
            backoff.pause().await;
        }
    }

    /// Lasts until something fails or the login has a new certificate.
    async fn session(&self, sink: &impl Sink, backoff: &mut Backoff) -> Result<()> {
        let connection = self.connect().await?;
        let (provider, holder) = (self.provider(&connection).await?, connection.holder());
        let session = Session {
            provider: &provider.name,
            channel: connection.channel(&provider).await?,
            state: &self.state,
            sink,
        };
        if self.state.cursor.get().provider.is_empty() {
            self.begin(&session, holder).await?;
        }
        let renewal = async {
            tokio::time::sleep(PROBATION).await;
            backoff.reset();
            self.health.note_success(Side::Provider);
            self.until_renewed(holder).await
        };
        tracing::debug!("following the provider {} as {holder}", provider.name);
        tokio::select! {
            outcome = readings::follow(&session) => outcome.context("cannot follow readings"),
            outcome = alarms::follow(&session) => outcome.context("cannot follow alarms"),
            outcome = commands::follow(&session) => outcome.context("cannot follow commands"),
            outcome = renewal => outcome,
        }
    }

    /// A new secret replaces the login, as it does a service's identity.
    async fn connect(&self) -> Result<Connection> {
        let (Login { context, token }, kept) = (&self.login, &self.state.cursor);
        let Some(token) = token else {
            return Connection::open(context).await;
        };
        let hash = hash_secret(&token.secret).to_vec();
        if !context.exists() || hash != kept.get().secret_hash {
            match Connection::login(&self.options.dir, token).await {
                Ok(connection) => {
                    kept.update(|cursor| cursor.secret_hash = hash)?;
                    return Ok(connection);
                }
                Err(error) if !context.exists() => return Err(error),
                Err(error) => tracing::warn!(cause = describe(&error), "keeping the present login"),
            }
        }
        Connection::open(context).await
    }

    async fn provider(&self, connection: &Connection) -> Result<Member> {
        let followed = Some(self.state.cursor.get().provider).filter(|name| !name.is_empty());
        let chosen = self.options.provider.as_deref();
        if let (Some(followed), Some(chosen)) = (&followed, chosen)
            && followed != chosen
        {
            return Err(anyhow!(Mistake(format!(
                "{} follows the provider {followed}; give a bridge for {chosen} its own --dir",
                self.options.dir.display()
            ))));
        }
        let providers = connection.providers(chosen.or(followed.as_deref())).await?;
        let [only] = <[Member; 1]>::try_from(providers).map_err(|_| {
            Mistake("a bridge follows one provider; choose it with --provider".into())
        })?;
        Ok(only)
    }

    /// Settles where a new bridge starts.
    async fn begin(&self, session: &Session<'_, impl Sink>, holder: &Peer) -> Result<()> {
        if holder.role != Role::ReadOnly {
            tracing::warn!("the bridge runs as {holder}; a read-only login is all that it needs");
        }
        let mut cursor = self.state.cursor.get();
        if self.options.only_new {
            cursor.readings = readings::newest(&session.channel).await?;
            cursor.alarms = alarms::newest(&session.channel).await?;
            commands::pass_over(session).await?;
        }
        cursor.provider = session.provider.to_owned();
        self.state.cursor.set(cursor)?;
        tracing::info!("following the provider {}", session.provider);
        Ok(())
    }

    /// Opening a connection renews the certificate if it is due.
    async fn until_renewed(&self, holder: &Peer) -> Result<()> {
        let life = holder.expires_at.saturating_sub(holder.issued_at());
        let pause = Duration::from_secs((life / 10).clamp(1, MAX_BETWEEN_RENEWAL_CHECKS));
        loop {
            tokio::time::sleep(pause).await;
            if Connection::open(&self.login.context).await?.holder() != holder {
                tracing::info!("the login has a new certificate");
                return Ok(());
            }
        }
    }
}

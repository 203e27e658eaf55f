//! A person's connections to the services.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use futures_util::TryStreamExt;
use gridseal_api::names;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::registry_service_client::RegistryServiceClient;
use gridseal_api::v1::{
    GetMeterRequest, JoinToken, ListMembersRequest, ListReadingsRequest, Member, Role, Standing,
};
use gridseal_client::{Dialer, Peer, Target};
use gridseal_process::describe;
use tokio::sync::OnceCell;
use tonic::transport::Channel;

use crate::context::{self, Context, Service};
use crate::credentials::Credentials;
use crate::pages;

/// An operator's way to the services of one system.
pub struct Connection {
    path: PathBuf,
    context: Context,
    dialer: Dialer,
    root_expires_at: Option<u64>,
    holder: Peer,
    registry: OnceCell<Channel>,
}

impl Connection {
    /// Enrols a person, and writes the credentials and a context file into `dir`.
    pub async fn login(dir: &Path, token: &JoinToken) -> Result<Self> {
        let (path, context) = (dir.join(context::FILE), Context::new(&token.address));
        let credentials_dir = context.credentials_dir(&path);
        let credentials = Credentials::enroll(&credentials_dir, token).await?;
        keep_earlier_login(dir, &credentials)?;
        credentials.save(&credentials_dir)?;
        context.save(&path)?;
        gridseal_client::finish_enrolment(&credentials_dir)?;
        Self::open(&path).await
    }

    /// Reads the context file at `path`, and brings the credentials up to date.
    pub async fn open(path: &Path) -> Result<Self> {
        let context = Context::load(path)?;
        let mut credentials = Credentials::load(&context.credentials_dir(path))?;
        let registry = match credentials.refresh(&context.registry).await {
            Ok(channel) => channel,
            Err(error) => {
                let error = error.context("cannot renew your certificate");
                if credentials.holder()?.expires_at <= gridseal_api::time::now() {
                    return Err(error);
                }
                eprintln!("warning: {}", describe(&error));
                None
            }
        };
        Ok(Self {
            path: path.to_owned(),
            dialer: credentials.dialer()?,
            holder: credentials.holder()?,
            context,
            root_expires_at: credentials.root_expires_at(),
            registry: OnceCell::new_with(registry),
        })
    }

    pub(crate) async fn from_flag(path: Option<&Path>) -> Result<Self> {
        Self::open(path.context("there is no context; pass --context FILE or set GRIDSEAL_CONTEXT (`gridseal dev` and `gridseal login` write one)")?).await
    }

    pub fn context_path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn registry_address(&self) -> &str {
        &self.context.registry
    }

    /// Notes in the context file where services are from here.
    pub(crate) fn set_addresses(&mut self, addresses: Vec<(String, String)>) -> Result<()> {
        self.context.addresses.extend(addresses);
        self.context.save(&self.path)
    }

    /// When the oldest trusted root expires, in Unix seconds.
    pub(crate) fn root_expires_at(&self) -> Option<u64> {
        self.root_expires_at
    }

    /// The one provider that this login reaches, if it is scoped.
    pub(crate) fn scope(&self) -> Option<&str> {
        self.holder.scope.as_deref()
    }

    /// What this login's certificate says.
    pub(crate) fn holder(&self) -> &Peer {
        &self.holder
    }

    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    pub async fn registry(&self) -> Result<RegistryServiceClient<Channel>> {
        self.registry_channel()
            .await
            .map(RegistryServiceClient::new)
    }

    pub(crate) async fn registry_channel(&self) -> Result<Channel> {
        let target = Target::only(Role::Registry, &self.context.registry);
        self.registry
            .get_or_try_init(|| self.dialer.connect(&target))
            .await
            .cloned()
    }

    pub async fn channel(&self, service: &Member) -> Result<Channel> {
        self.dialer
            .connect(&Target::named(
                service.role(),
                &service.name,
                &service.address,
            ))
            .await
    }

    /// Every service and person.
    pub(crate) async fn members(&self) -> Result<Vec<Member>> {
        Ok(pages::members(
            self.registry_channel().await?,
            ListMembersRequest::default(),
        )
        .try_collect()
        .await?)
    }

    pub(crate) async fn revoked_services(&self) -> Result<Vec<Member>> {
        let mut services = self.members().await?;
        services
            .retain(|member| !member.role().is_person() && member.standing() == Standing::Revoked);
        for service in &mut services {
            service.address = self.context.address_of(&service.name, &service.address);
        }
        Ok(services)
    }

    /// The services that are not revoked, in the order in which they start. While the registry is
    /// away, these are the ones that it last listed.
    pub async fn services(&self) -> Result<Vec<Member>> {
        if self.registry().await.is_err() && !self.context.services.is_empty() {
            let recall = |service: &Service| Member {
                name: service.name.clone(),
                role: Role::from_name(&service.role).unwrap_or_default().into(),
                address: self.context.address_of(&service.name, &service.address),
                ..Default::default()
            };
            return Ok(self.context.services.iter().map(recall).collect());
        }
        let mut services = self.members().await?;
        services
            .retain(|member| !member.role().is_person() && member.standing() != Standing::Revoked);
        services.sort_by_key(|service| service.role);
        // The way that works from here may be a tunnel.
        services
            .iter_mut()
            .filter(|service| service.role() == Role::Registry)
            .for_each(|registry| registry.address.clone_from(&self.context.registry));

        let note = |service: &Member| Service {
            name: service.name.clone(),
            role: service.role().to_string(),
            address: service.address.clone(),
        };
        let known: Vec<_> = services.iter().map(note).collect();
        if known != self.context.services {
            let mut context = self.context.clone();
            context.services = known;
            // A context that cannot be written to works all the same.
            let _ = context.save(&self.path);
        }
        for service in &mut services {
            service.address = self.context.address_of(&service.name, &service.address);
        }
        Ok(services)
    }

    /// Those of [`Connection::services`] that have joined, and that this login may call.
    pub(crate) async fn services_in_scope(&self) -> Result<Vec<Member>> {
        let mut services = self.services().await?;
        services.retain(|service| {
            service.standing() != Standing::Invited
                && self.scope().is_none_or(|scope| scope == service.name)
        });
        Ok(services)
    }

    pub async fn service(&self, name: &str) -> Result<Member> {
        let found = self
            .services()
            .await?
            .into_iter()
            .find(|service| service.name == name);
        found.with_context(|| {
            format!(
                "there is no service {}; `gridseal service list` shows the names",
                names::quote(name)
            )
        })
    }

    /// The provider called `only`, or else all that have joined.
    pub(crate) async fn providers(&self, only: Option<&str>) -> Result<Vec<Member>> {
        let mut providers = self.services().await?;
        providers.retain(|service| {
            service.role() == Role::Provider
                && service.standing() != Standing::Invited
                && only.is_none_or(|name| name == service.name)
        });
        if providers.is_empty() {
            bail!(
                "there is no provider{} that has joined and is not revoked; see `gridseal service list`",
                only.map(|name| format!(" {name:?}")).unwrap_or_default()
            );
        }
        Ok(providers)
    }

    /// A channel to each of [`Connection::providers`].
    pub(crate) async fn provider_channels(&self, only: Option<&str>) -> Result<Vec<Channel>> {
        let mut channels = Vec::new();
        for provider in self.providers(only).await? {
            channels.push(self.channel(&provider).await?);
        }
        Ok(channels)
    }

    /// A channel to the provider called `chosen`, or else to the meter's own.
    pub async fn provider_of(&self, meter: &str, chosen: Option<&str>) -> Result<Channel> {
        let owner = match (chosen.or(self.scope()), self.registry().await) {
            (None, Ok(mut registry)) => {
                let found = registry
                    .get_meter(GetMeterRequest {
                        name: meter.to_owned(),
                    })
                    .await?
                    .into_inner();
                found
                    .meter
                    .and_then(|meter| meter.settings)
                    .map(|settings| settings.provider)
            }
            _ => chosen.map(str::to_owned),
        };
        let providers = self.providers(owner.as_deref()).await?;
        if let [only] = &providers[..] {
            return self.channel(only).await;
        }
        for provider in &providers {
            let Ok(channel) = self.channel(provider).await else {
                continue;
            };
            let probe = ListReadingsRequest {
                meter: meter.to_owned(),
                page_size: 1,
                ..Default::default()
            };
            if ReadingServiceClient::new(channel.clone())
                .list_readings(probe)
                .await
                .is_ok()
            {
                return Ok(channel);
            }
        }
        bail!(
            "the registry is away, and no provider that answers knows {}; check `gridseal status`",
            names::quote(meter)
        )
    }
}

/// Copies aside the login that `new` is about to replace, which may be an only admin's.
fn keep_earlier_login(dir: &Path, new: &Credentials) -> Result<()> {
    let path = dir.join(context::FILE);
    let Ok(mut context) = Context::load(&path) else {
        return Ok(());
    };
    let earlier = Credentials::load(&context.credentials_dir(&path)).ok();
    let Some(earlier) = earlier.filter(|earlier| !earlier.has_key_of(new)) else {
        return Ok(());
    };
    let Ok(holder) = earlier.holder() else {
        return Ok(());
    };
    let kept = dir
        .join(format!("earlier-{}", holder.serial))
        .join(context::FILE);
    // An interrupted login has made the copy already, and may have changed the original since.
    if !kept.exists() {
        context.keep_credentials_beside();
        earlier.save(&context.credentials_dir(&kept))?;
        context.save(&kept)?;
    }
    eprintln!(
        "the earlier login there, as {holder}, is now {}",
        kept.display()
    );
    Ok(())
}

//! Enrolling and renewing the registry, the CA's one customer.

use std::sync::Arc;

use gridseal_api::v1::enrollment_service_server::EnrollmentService;
use gridseal_api::v1::{
    EnrollRequest, EnrollResponse, IntroduceRequest, IntroduceResponse, IssueRequest, JoinToken,
    RelayRequest, RelayResponse, RenewRequest, RenewResponse, Role, Subject, Trust,
};
use gridseal_api::{Error, Result, time};
use gridseal_client::JoinSecret;
use gridseal_runtime::Node;
use gridseal_runtime::invitation::{self, Answer, DEFAULT_LIFETIME, Invitation};
use gridseal_runtime::secret;
use gridseal_runtime::server::Reply;
use gridseal_store::{Table, Txn, file};
use tonic::{Request, Response};

use crate::authority::Authority;
use crate::ledger::Revoker;

const TOKEN_FILE: &str = "registry.token";
const REGISTRY: Table<Registry> = Table::new("registry");

#[derive(prost::Message)]
struct Registry {
    #[prost(uint64, tag = "1")]
    generation: u64,
    #[prost(bool, tag = "2")]
    enrolled: bool,
}

impl Registry {
    fn load(txn: &Txn) -> Result<Self> {
        Ok(txn.get(&REGISTRY, "")?.unwrap_or_default())
    }

    fn start_over(txn: &mut Txn) -> Result<Self> {
        let registry = Self {
            generation: txn.next("generation", time::now_micros())?,
            enrolled: false,
        };
        txn.put(&REGISTRY, "", &registry);
        Ok(registry)
    }

    fn subject(&self) -> Subject {
        Subject {
            role: Role::Registry.into(),
            name: Role::Registry.to_string(),
            generation: self.generation,
            ..Default::default()
        }
    }
}

/// Leaves a token for the registry in the CA's directory, until one has enrolled.
pub(crate) async fn invite(
    node: &Node,
    revoker: &Revoker,
    address: &str,
    reset: bool,
) -> Result<()> {
    let (store, path) = (node.store(), node.store().dir().join(TOKEN_FILE));
    let registry = store.read(Registry::load).await?;
    let offered = std::fs::read_to_string(&path).unwrap_or_default();
    if reset {
        revoker
            .revoke(vec![(registry.subject(), Vec::new())])
            .await?;
    } else if registry.enrolled
        || store.peek(|txn| Invitation::is_open(txn, &offered, &node.identity().trust))
    {
        return Ok(());
    }
    let token = JoinToken::generate(Role::Registry, address, &node.identity().trust.x509_root);
    let offer = store.write(move |txn| {
        let registry = Registry::start_over(txn)?;
        Ok::<_, Error>(Invitation::offer(
            txn,
            &token,
            registry.subject(),
            DEFAULT_LIFETIME,
        ))
    });
    file::replace(&path, format!("{}\n", offer.await?).as_bytes())?;
    tracing::info!(file = %path.display(), "start the registry with this token");
    Ok(())
}

/// Lets a registry join by `secret`. One that has been offered before changes nothing, even with
/// `reset`, which could otherwise shut out the registry and leave no way in.
pub(crate) async fn offer(
    node: &Node,
    revoker: &Revoker,
    secret: JoinSecret,
    reset: bool,
) -> Result<()> {
    let (store, asked) = (node.store(), secret.clone());
    if store
        .read(move |txn| secret::was_offered(txn, &asked))
        .await?
    {
        if reset {
            tracing::warn!("--reset-registry does nothing without a new secret");
        }
        return Ok(());
    }
    let registry = store.read(Registry::load).await?;
    if reset {
        revoker
            .revoke(vec![(registry.subject(), Vec::new())])
            .await?;
    } else if registry.enrolled {
        tracing::warn!("a registry has enrolled, so the new secret needs --reset-registry");
        return Ok(());
    }
    let root = node.identity().trust.x509_root.clone();
    let offer = store.write(move |txn| {
        let subject = Registry::start_over(txn)?.subject();
        secret::offer(txn, &secret, subject, &root)
    });
    offer.await
}

pub(crate) struct Enrollment {
    pub(crate) node: Node,
    pub(crate) authority: Arc<Authority>,
}

#[tonic::async_trait]
impl EnrollmentService for Enrollment {
    async fn introduce(&self, request: Request<IntroduceRequest>) -> Reply<IntroduceResponse> {
        let (store, request) = (self.node.store(), request.into_inner());
        let found = store.read(move |txn| secret::introduction(txn, &request));
        Ok(Response::new(found.await?))
    }

    async fn enroll(&self, request: Request<EnrollRequest>) -> Reply<EnrollResponse> {
        let EnrollRequest {
            secret,
            keys,
            address,
            ..
        } = request.into_inner();
        let (keys, trust) = (keys.unwrap_or_default(), self.authority.trust());
        let invitation = self
            .node
            .store()
            .peek(|txn| current_invitation(txn, &secret, &trust))?;
        let grant = match invitation.check(&keys)? {
            Some(grant) => grant,
            None => {
                let request = IssueRequest {
                    subject: Some(invitation.subject),
                    keys: Some(keys.clone()),
                    address,
                    ..Default::default()
                };
                let grant = self.authority.issue(request).await?;
                let spend = self.node.store().write(move |txn| {
                    let invitation = current_invitation(txn, &secret, &trust)?;
                    if let Some(earlier) = invitation.check(&keys)? {
                        return Ok::<_, Error>(earlier);
                    }
                    txn.put(
                        &REGISTRY,
                        "",
                        &Registry {
                            generation: invitation.subject.generation,
                            enrolled: true,
                        },
                    );
                    invitation.spend(txn, &secret, Answer::new(&keys, grant.clone()));
                    Ok(grant)
                });
                spend.await?
            }
        };
        let (name, trust) = (Role::Registry.to_string(), Some(self.authority.trust()));
        Ok(Response::new(EnrollResponse {
            name,
            grant: Some(grant),
            trust,
            time: time::now(),
            ..Default::default()
        }))
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Reply<RenewResponse> {
        let RenewRequest {
            keys,
            address,
            key_set,
        } = request.into_inner();
        let subject = Some(self.node.store().peek(Registry::load)?.subject());
        let grant = self
            .authority
            .issue(IssueRequest {
                subject,
                keys,
                address,
                key_set,
                ..Default::default()
            })
            .await?;
        Ok(Response::new(RenewResponse {
            grant: Some(grant),
            trust: Some(self.authority.trust()),
        }))
    }

    async fn relay(&self, _: Request<RelayRequest>) -> Reply<RelayResponse> {
        Err(Error::Denied("meters talk to the registry, not to the CA".into()).into())
    }
}

fn current_invitation(txn: &Txn, secret: &[u8], trust: &Trust) -> Result<Invitation> {
    let invitation = Invitation::find(txn, secret, trust)?;
    if invitation.subject != Registry::load(txn)?.subject() {
        return Err(invitation::withdrawn());
    }
    Ok(invitation)
}

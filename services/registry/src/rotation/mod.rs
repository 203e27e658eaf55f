//! Takes a rotation through its stages. The CA's key file is the one record of where it stands:
//! the registry copies that, and hands it on to services, people and meters.

mod progress;

use std::time::Duration;

use gridseal_api::paging::{self, Page};
use gridseal_api::v1::rotation_service_server::RotationService;
use gridseal_api::v1::{
    GetTrustRequest, GetTrustResponse, ListStragglersRequest, ListStragglersResponse,
    RotateKeysRequest, RotateRequest, RotateResponse, RotationStage, Trust,
};
use gridseal_api::{Error, Result};
use gridseal_client::Peer;
use gridseal_runtime::audit;
use gridseal_runtime::server::{self, Reply};
use tonic::{Request, Response};

use crate::{Registry, relay_keys};

/// For how long a step waits for the services to follow, so that the next can come right after it.
const FOLLOWING_PATIENCE: Duration = Duration::from_secs(3);
const FOLLOWING_POLL: Duration = Duration::from_millis(100);

#[tonic::async_trait]
impl RotationService for Registry {
    async fn get_trust(&self, request: Request<GetTrustRequest>) -> Reply<GetTrustResponse> {
        let (caller, trust) = (server::caller(&request)?, self.trust());
        let noted = self.note_member(&caller, Some(trust.step()), |_| Ok(false));
        let renewal_needed = caller.role.is_person() && noted.await?;
        Ok(Response::new(GetTrustResponse {
            trust: Some(trust),
            renewal_needed,
        }))
    }

    async fn rotate(&self, request: Request<RotateRequest>) -> Reply<RotateResponse> {
        let caller = server::caller(&request)?;
        let (actor, request) = self.attributed(request).await?;
        let at_ca = self.ca_status().await?.trust.ok_or_else(|| {
            Error::NotReady("this release of the CA cannot rotate its keys; upgrade it".into())
        })?;
        self.follow_ca(at_ca.clone()).await?;
        if let Some(key_set) = next_step(&self.trust(), &at_ca, request.stage())? {
            self.take_step(&caller, actor, request, key_set).await?;
        }
        let _ = tokio::time::timeout(FOLLOWING_PATIENCE, self.until_services_follow()).await;
        let trust = Some(self.trust());
        Ok(Response::new(RotateResponse { trust }))
    }

    async fn list_stragglers(
        &self,
        request: Request<ListStragglersRequest>,
    ) -> Reply<ListStragglersResponse> {
        let page = Page::parse(request.get_ref().page_size, &request.get_ref().page_token)?;
        let listed = self.read(move |registry, txn| registry.stragglers(txn, &page));
        Ok(Response::new(listed.await?))
    }
}

impl Registry {
    pub(crate) fn trust(&self) -> Trust {
        self.node.identity().trust.clone()
    }

    /// Takes on the CA's keys if they are newer. A new relay key exists before anyone is told of its set.
    pub(crate) async fn follow_ca(&self, at_ca: Trust) -> Result<()> {
        let trust = self.trust().updated(at_ca)?;
        let (asked, settled) = (trust.clone(), trust.clone());
        let are_settled = self.read(move |_, txn| relay_keys::are_settled(txn, &asked));
        if !are_settled.await? {
            self.write(move |_, txn| relay_keys::settle(txn, &settled))
                .await?;
        }
        self.node.adopt_trust(trust).await
    }

    async fn take_step(
        &self,
        caller: &Peer,
        actor: String,
        request: RotateRequest,
        key_set: u32,
    ) -> Result<()> {
        let (action, at_risk) = match request.stage() {
            RotationStage::Activated => ("ca.rotate-activate", self.count_at_risk().await?),
            RotationStage::Steady => {
                self.check_nobody_locks_themselves_out(caller)?;
                ("ca.rotate-retire", self.count_at_risk().await?)
            }
            _ => ("ca.rotate-prepare", 0),
        };
        let detail = match at_risk {
            0 => format!("to key set {key_set}"),
            _ if request.force => format!("to key set {key_set}, forced with {at_risk} at risk"),
            _ => {
                return Err(Error::NotReady(format!(
                    "this would cut off {at_risk} of the services, people and meters; let them catch up, revoke them, or pass --force"
                )));
            }
        };
        let logged = self.write(move |_, txn| {
            txn.use_reserve();
            audit::record(txn, &actor, action, "ca", detail)
        });
        logged.await?;
        let stage = request.stage;
        let trust = self.rotate_at_ca(RotateKeysRequest { stage, key_set });
        self.follow_ca(trust.await?).await
    }

    /// Not even a forced step may leave the system without its registry or its admin.
    fn check_nobody_locks_themselves_out(&self, caller: &Peer) -> Result<()> {
        let identity = self.node.identity();
        let trust = &identity.trust;
        let behind = if !identity.is_under_active_keys() {
            "the registry"
        } else if trust.key_set_of(caller.serial) != Some(trust.active_key_set()) {
            "your own login"
        } else {
            return Ok(());
        };
        Err(Error::NotReady(format!(
            "{behind} has yet to renew under the new keys; try again in a moment"
        )))
    }

    async fn count_at_risk(&self) -> Result<usize> {
        let (mut count, mut token) = (0, String::new());
        loop {
            let page = Page::parse(paging::MAX_SIZE, &token)?;
            let listed = self.read(move |registry, txn| registry.stragglers(txn, &page));
            let listed = listed.await?;
            count += listed.stragglers.iter().filter(|it| it.at_risk).count();
            token = listed.next_page_token;
            if token.is_empty() {
                return Ok(count);
            }
        }
    }

    async fn until_services_follow(&self) -> Result<()> {
        while !self.read(Self::have_services_followed).await? {
            tokio::time::sleep(FOLLOWING_POLL).await;
        }
        Ok(())
    }
}

/// The key set that the step to `wanted` is about, unless that step has been taken.
fn next_step(trust: &Trust, at_ca: &Trust, wanted: RotationStage) -> Result<Option<u32>> {
    use RotationStage::{Activated, Prepared, Steady, Unspecified};
    let (newest, ca_is_behind) = (trust.newest_key_set(), at_ca.step() < trust.step());
    let not_ready = |why: &str| Err(Error::NotReady(why.into()));
    match (trust.stage(), wanted) {
        (_, Unspecified) => Err(Error::missing("stage")),
        // A CA that was restored has lost the prepared keys, under which nothing was issued yet.
        (Prepared, Prepared) if ca_is_behind => Ok(Some(newest + 1)),
        (Prepared, _) if ca_is_behind => {
            not_ready("the CA has lost its new keys; run `gridseal ca rotate prepare` again")
        }
        // One that was restored from between the two steps takes the second again.
        (Activated, Activated) if ca_is_behind && at_ca.newest_key_set() == newest => {
            Ok(Some(newest))
        }
        _ if ca_is_behind => not_ready(
            "the CA is behind the registry; restore it from a backup made after `prepare`, and run `gridseal ca rotate activate` again",
        ),
        (Steady, Prepared) => Ok(Some(newest + 1)),
        (Prepared, Activated) | (Activated, Steady) => Ok(Some(newest)),
        (Prepared, Prepared) | (Activated, Activated) => Ok(None),
        (Steady, Steady) if newest > 0 => Ok(None),
        (Prepared, _) => {
            not_ready("the new keys are not active yet; run `gridseal ca rotate activate` first")
        }
        (Activated, _) => {
            not_ready("a rotation is under way; end it with `gridseal ca rotate retire` first")
        }
        _ => not_ready("no rotation is under way; begin one with `gridseal ca rotate prepare`"),
    }
}

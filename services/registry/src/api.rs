//! The operators' calls, turned into transactions.

use gridseal_api::paging::{self, Page};
use gridseal_api::v1::registry_service_server::RegistryService;
use gridseal_api::v1::*;
use gridseal_api::{Error, time};
use gridseal_runtime::invitation::DEFAULT_LIFETIME;
use gridseal_runtime::server::Reply;
use prost::Message;
use tonic::{Request, Response};

use crate::fleet::{MEMBERS, METERS, MeterRecord};
use crate::meters::Addition;
use crate::scope::Reach;
use crate::{Registry, details, moves, upstreams};

const MAX_TOKEN_LIFETIME: u64 = 366 * 86_400;
/// Half of what a gRPC client takes by default.
const MAX_PAGE_BYTES: usize = 2 << 20;

fn token_lifetime(asked: Option<prost_types::Duration>) -> Result<u64, Error> {
    time::duration_or(
        "token_lifetime",
        asked,
        DEFAULT_LIFETIME,
        MAX_TOKEN_LIFETIME,
    )
}

#[tonic::async_trait]
impl RegistryService for Registry {
    async fn add_meter(&self, request: Request<AddMeterRequest>) -> Reply<AddMeterResponse> {
        let (reach, actor, request) = self.scoped(request).await?;
        let token_lifetime = token_lifetime(request.token_lifetime)?;
        self.note_taken_names(&reach, &actor, request.settings.as_slice())
            .await?;
        let added = self.write(move |registry, txn| {
            let addition = Addition {
                actor: &actor,
                topology: reach.topology(txn)?,
                reach,
                token_lifetime,
                repeatable: false,
            };
            registry.add_meter(
                txn,
                &addition,
                request.settings.ok_or_else(|| Error::missing("settings"))?,
            )
        });
        Ok(Response::new(AddMeterResponse {
            token: added.await?.token,
        }))
    }

    async fn add_meters(&self, request: Request<AddMetersRequest>) -> Reply<AddMetersResponse> {
        let (reach, actor, request) = self.scoped(request).await?;
        let token_lifetime = token_lifetime(request.token_lifetime)?;
        if request.meters.len() > paging::MAX_SIZE as usize {
            return Err(Error::Invalid(format!(
                "send at most {} meters in one call",
                paging::MAX_SIZE
            ))
            .into());
        }
        self.note_taken_names(&reach, &actor, &request.meters)
            .await?;
        let added = self.write(move |registry, txn| {
            let addition = Addition {
                actor: &actor,
                topology: reach.topology(txn)?,
                reach,
                token_lifetime,
                repeatable: true,
            };
            let add = |settings| match registry.add_meter(txn, &addition, settings) {
                Err(error) if moves::is_refusal(&error) => Ok(AddMeterResult {
                    error: error.to_string(),
                    ..Default::default()
                }),
                outcome => outcome,
            };
            let mut results = request
                .meters
                .into_iter()
                .map(add)
                .collect::<Result<Vec<_>, _>>()?;
            if request.dry_run {
                txn.roll_back();
                results.iter_mut().for_each(|result| result.token.clear());
            }
            Ok(results)
        });
        Ok(Response::new(AddMetersResponse {
            results: added.await?,
        }))
    }

    async fn get_meter(&self, request: Request<GetMeterRequest>) -> Reply<GetMeterResponse> {
        let reach = Reach::of(&request)?;
        let meter = self
            .read(move |_, txn| reach.meter(txn, &request.get_ref().name))
            .await?;
        Ok(Response::new(GetMeterResponse {
            meter: Some(meter.describe(self.node.revocations())),
        }))
    }

    async fn list_meters(&self, request: Request<ListMetersRequest>) -> Reply<ListMetersResponse> {
        let (reach, mut filter) = (Reach::of(&request)?, request.into_inner());
        filter.search = filter.search.to_lowercase();
        let page = Page::parse(filter.page_size, &filter.page_token)?;
        let own = reach.clone();
        let listed = self.page(&reach, METERS, page, move |registry, meter| {
            own.has_meter(&meter)
                .then(|| registry.select_meter(&filter, &meter))?
        });
        let (mut meters, mut next_page_token) = listed.await?;
        let mut bytes = 0;
        let fits = |meter: &&Meter| {
            bytes += meter.encoded_len();
            bytes <= MAX_PAGE_BYTES
        };
        let fitting = meters.iter().take_while(fits).count();
        if fitting < meters.len() {
            meters.truncate(fitting);
            let last = meters.last().and_then(|meter| meter.settings.as_ref());
            next_page_token = paging::token(last.map_or("", |last| &last.name).as_bytes());
        }
        Ok(Response::new(ListMetersResponse {
            meters,
            next_page_token,
        }))
    }

    async fn count_meters(
        &self,
        request: Request<CountMetersRequest>,
    ) -> Reply<CountMetersResponse> {
        let (reach, mut counts) = (Reach::of(&request)?, CountMetersResponse::default());
        let count = |_, meter: MeterRecord| match meter.standing(self.node.revocations()) {
            _ if !reach.has_meter(&meter) => {}
            Standing::Invited | Standing::Unspecified => counts.invited += 1,
            Standing::Enrolled => counts.enrolled += 1,
            Standing::Expired => counts.expired += 1,
            Standing::Revoked => counts.revoked += 1,
        };
        self.node
            .store()
            .for_each(METERS, count)
            .await
            .map_err(Error::from)?;
        Ok(Response::new(counts))
    }

    async fn move_meter(&self, request: Request<MoveMeterRequest>) -> Reply<MoveMeterResponse> {
        let (reach, actor, mut request) = self.scoped(request).await?;
        request.provider = reach.provider(&request.provider)?;
        let moved = self.write(move |registry, txn| {
            let to = moves::Destination {
                station: Some(&request.station[..]).filter(|name| !name.is_empty()),
                provider: Some(&request.provider[..]).filter(|name| !name.is_empty()),
                standby: request.standby.as_deref(),
            };
            let (mut meter, topology) = (reach.meter(txn, &request.name)?, reach.topology(txn)?);
            moves::place(txn, &actor, &topology, &mut meter, &to)?;
            Ok(meter.describe(registry.node.revocations()))
        });
        let meter = Some(moved.await?);
        Ok(Response::new(MoveMeterResponse { meter }))
    }

    async fn move_meters(&self, request: Request<MoveMetersRequest>) -> Reply<MoveMetersResponse> {
        let (actor, request) = self.attributed(request).await?;
        let moved = self.write(move |_, txn| moves::take_over(txn, &actor, &request));
        Ok(Response::new(moved.await?))
    }

    async fn move_gateway(
        &self,
        request: Request<MoveGatewayRequest>,
    ) -> Reply<MoveGatewayResponse> {
        let (actor, request) = self.attributed(request).await?;
        // A task of its own goes on if the caller leaves.
        let registry = self.clone();
        let moved = tokio::spawn(async move {
            let change =
                registry.write(move |_, txn| upstreams::move_gateway(txn, &actor, &request));
            let gateway = change.await?;
            let rerouted = upstreams::reroute_meters(registry.node.store().clone());
            rerouted.await.map(|()| gateway)
        });
        let gateway = moved.await.map_err(Error::internal)??;
        let member = Some(gateway.describe(self.node.revocations()));
        Ok(Response::new(MoveGatewayResponse { member }))
    }

    async fn set_meter_groups(
        &self,
        request: Request<SetMeterGroupsRequest>,
    ) -> Reply<SetMeterGroupsResponse> {
        let (reach, actor, SetMeterGroupsRequest { name, groups }) = self.scoped(request).await?;
        let meter = self
            .write(move |registry, txn| {
                registry.set_meter_groups(txn, &reach, &actor, &name, groups)
            })
            .await?;
        Ok(Response::new(SetMeterGroupsResponse { meter: Some(meter) }))
    }

    async fn forbid_disconnection(
        &self,
        request: Request<ForbidDisconnectionRequest>,
    ) -> Reply<ForbidDisconnectionResponse> {
        let (reach, actor, request) = self.scoped(request).await?;
        let meter = Some(
            self.set_never_disconnect(reach, actor, request.name, true)
                .await?,
        );
        Ok(Response::new(ForbidDisconnectionResponse { meter }))
    }

    async fn allow_disconnection(
        &self,
        request: Request<AllowDisconnectionRequest>,
    ) -> Reply<AllowDisconnectionResponse> {
        let (reach, actor, request) = self.scoped(request).await?;
        let meter = Some(
            self.set_never_disconnect(reach, actor, request.name, false)
                .await?,
        );
        Ok(Response::new(AllowDisconnectionResponse { meter }))
    }

    async fn set_meter_attributes(
        &self,
        request: Request<SetMeterAttributesRequest>,
    ) -> Reply<SetMeterAttributesResponse> {
        let (reach, actor, SetMeterAttributesRequest { name, attributes }) =
            self.scoped(request).await?;
        let change = move |settings: &mut _| details::set_attributes(settings, &attributes);
        let meter = Some(self.change_details(reach, actor, name, change).await?);
        Ok(Response::new(SetMeterAttributesResponse { meter }))
    }

    async fn change_tenant(
        &self,
        request: Request<ChangeTenantRequest>,
    ) -> Reply<ChangeTenantResponse> {
        let (reach, actor, ChangeTenantRequest { name, change }) = self.scoped(request).await?;
        let change = move |settings: &mut _| {
            details::change_tenant(settings, &change.ok_or_else(|| Error::missing("change"))?)
        };
        let meter = Some(self.change_details(reach, actor, name, change).await?);
        Ok(Response::new(ChangeTenantResponse { meter }))
    }

    async fn undo_tenant_change(
        &self,
        request: Request<UndoTenantChangeRequest>,
    ) -> Reply<UndoTenantChangeResponse> {
        let (reach, actor, UndoTenantChangeRequest { name, date }) = self.scoped(request).await?;
        let change = move |settings: &mut _| details::undo_tenant_change(settings, &date).map(Some);
        let meter = Some(self.change_details(reach, actor, name, change).await?);
        Ok(Response::new(UndoTenantChangeResponse { meter }))
    }

    async fn erase_meter_details(
        &self,
        request: Request<EraseMeterDetailsRequest>,
    ) -> Reply<EraseMeterDetailsResponse> {
        let (reach, actor, EraseMeterDetailsRequest { name, tenant }) =
            self.scoped(request).await?;
        let change = move |settings: &mut _| details::erase(settings, tenant.as_deref()).map(Some);
        let meter = Some(self.change_details(reach, actor, name, change).await?);
        Ok(Response::new(EraseMeterDetailsResponse { meter }))
    }

    async fn replace_meter(
        &self,
        request: Request<ReplaceMeterRequest>,
    ) -> Reply<ReplaceMeterResponse> {
        let (reach, actor, request) = self.scoped(request).await?;
        let (suite, lifetime) = (request.suite(), token_lifetime(request.token_lifetime)?);
        Ok(Response::new(ReplaceMeterResponse {
            token: self
                .replace_meter(reach, actor, request.name, suite, lifetime)
                .await?,
        }))
    }

    async fn revoke_meter(
        &self,
        request: Request<RevokeMeterRequest>,
    ) -> Reply<RevokeMeterResponse> {
        let (reach, actor, request) = self.scoped(request).await?;
        self.revoke_meter(reach, actor, request.name).await?;
        Ok(Response::new(RevokeMeterResponse {}))
    }

    async fn revoke_meters(
        &self,
        request: Request<RevokeMetersRequest>,
    ) -> Reply<RevokeMetersResponse> {
        let (reach, actor, request) = self.scoped(request).await?;
        let outcome = self.revoke_meters(reach, actor, request).await?;
        Ok(Response::new(outcome))
    }

    async fn remove_meter(
        &self,
        request: Request<RemoveMeterRequest>,
    ) -> Reply<RemoveMeterResponse> {
        let (reach, actor, request) = self.scoped(request).await?;
        self.remove_meter(reach, actor, request.name).await?;
        Ok(Response::new(RemoveMeterResponse {}))
    }

    async fn add_member(&self, request: Request<AddMemberRequest>) -> Reply<AddMemberResponse> {
        let (reach, actor, mut request) = self.scoped(request).await?;
        let lifetime = token_lifetime(request.token_lifetime)?;
        let added = self.write(move |registry, txn| {
            reach.confine(txn, &mut request)?;
            let provider = request.provider.clone();
            Ok((
                registry.add_member(txn, &actor, request, lifetime)?,
                provider,
            ))
        });
        let (token, provider) = added.await?;
        Ok(Response::new(AddMemberResponse { token, provider }))
    }

    async fn list_members(
        &self,
        request: Request<ListMembersRequest>,
    ) -> Reply<ListMembersResponse> {
        let page = Page::parse(request.get_ref().page_size, &request.get_ref().page_token)?;
        let reach = Reach::of(&request)?;
        let own = reach.clone();
        let listed = self.page(&reach, MEMBERS, page, move |registry, member| {
            own.sees(&member)
                .then(|| member.describe(registry.node.revocations()))
        });
        let (members, next_page_token) = listed.await?;
        Ok(Response::new(ListMembersResponse {
            members,
            next_page_token,
        }))
    }

    async fn get_ca_status(&self, _: Request<GetCaStatusRequest>) -> Reply<GetCaStatusResponse> {
        let status = Some(self.ca_status().await?);
        Ok(Response::new(GetCaStatusResponse { status }))
    }

    async fn set_member_address(
        &self,
        request: Request<SetMemberAddressRequest>,
    ) -> Reply<SetMemberAddressResponse> {
        let (actor, SetMemberAddressRequest { name, address }) = self.attributed(request).await?;
        let member = self
            .write(move |registry, txn| registry.set_member_address(txn, &actor, &name, address))
            .await?;
        Ok(Response::new(SetMemberAddressResponse {
            member: Some(member),
        }))
    }

    async fn replace_member(
        &self,
        request: Request<ReplaceMemberRequest>,
    ) -> Reply<ReplaceMemberResponse> {
        let (actor, request) = self.about_member(request, |it| &it.name).await?;
        let lifetime = token_lifetime(request.token_lifetime)?;
        Ok(Response::new(ReplaceMemberResponse {
            token: self.replace_member(actor, request.name, lifetime).await?,
        }))
    }

    async fn revoke_member(
        &self,
        request: Request<RevokeMemberRequest>,
    ) -> Reply<RevokeMemberResponse> {
        let (actor, request) = self.about_member(request, |it| &it.name).await?;
        self.revoke_member(actor, request.name).await?;
        Ok(Response::new(RevokeMemberResponse {}))
    }
}

//! The operators' calls, turned into transactions.

use gridseal_api::paging::{self, Page};
use gridseal_api::v1::registry_service_server::RegistryService;
use gridseal_api::v1::*;
use gridseal_api::{Error, time};
use gridseal_runtime::invitation::DEFAULT_LIFETIME;
use gridseal_runtime::server::Reply;
use gridseal_store::Span;
use tonic::{Request, Response};

use crate::Registry;
use crate::fleet::{MEMBERS, METERS, MeterRecord, Topology};
use crate::meters::Addition;

const MAX_TOKEN_LIFETIME: u64 = 366 * 86_400;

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
        let (actor, request) = self.attributed(request).await?;
        let token_lifetime = token_lifetime(request.token_lifetime)?;
        let added = self.write(move |registry, txn| {
            let addition = Addition {
                actor: &actor,
                topology: Topology::load(txn)?,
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
        let (actor, request) = self.attributed(request).await?;
        let token_lifetime = token_lifetime(request.token_lifetime)?;
        if request.meters.len() > paging::MAX_SIZE as usize {
            return Err(Error::Invalid(format!(
                "send at most {} meters in one call",
                paging::MAX_SIZE
            ))
            .into());
        }
        let added = self.write(move |registry, txn| {
            let addition = Addition {
                actor: &actor,
                topology: Topology::load(txn)?,
                token_lifetime,
                repeatable: true,
            };
            let add = |settings| match registry.add_meter(txn, &addition, settings) {
                Err(error @ (Error::Invalid(_) | Error::Exists(_))) => Ok(AddMeterResult {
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
        let meter = self
            .read(move |_, txn| MeterRecord::load(txn, &request.get_ref().name))
            .await?;
        Ok(Response::new(GetMeterResponse {
            meter: Some(meter.describe(self.node.revocations())),
        }))
    }

    async fn list_meters(&self, request: Request<ListMetersRequest>) -> Reply<ListMetersResponse> {
        let mut filter = request.into_inner();
        filter.search = filter.search.to_lowercase();
        let page = Page::parse(filter.page_size, &filter.page_token)?;
        let listed = self.read(move |registry, txn| {
            page.scan(txn, &METERS, Span::all(), |meter| {
                registry.select_meter(&filter, &meter)
            })
        });
        let (meters, next_page_token) = listed.await?;
        Ok(Response::new(ListMetersResponse {
            meters,
            next_page_token,
        }))
    }

    async fn count_meters(&self, _: Request<CountMetersRequest>) -> Reply<CountMetersResponse> {
        let mut counts = CountMetersResponse::default();
        let count = |_, meter: MeterRecord| match meter.standing(self.node.revocations()) {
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
        let (actor, request) = self.attributed(request).await?;
        let meter = self
            .write(move |registry, txn| registry.move_meter(txn, &actor, &request))
            .await?;
        Ok(Response::new(MoveMeterResponse { meter: Some(meter) }))
    }

    async fn set_meter_groups(
        &self,
        request: Request<SetMeterGroupsRequest>,
    ) -> Reply<SetMeterGroupsResponse> {
        let (actor, SetMeterGroupsRequest { name, groups }) = self.attributed(request).await?;
        let meter = self
            .write(move |registry, txn| registry.set_meter_groups(txn, &actor, &name, groups))
            .await?;
        Ok(Response::new(SetMeterGroupsResponse { meter: Some(meter) }))
    }

    async fn replace_meter(
        &self,
        request: Request<ReplaceMeterRequest>,
    ) -> Reply<ReplaceMeterResponse> {
        let (actor, request) = self.attributed(request).await?;
        let (suite, lifetime) = (request.suite(), token_lifetime(request.token_lifetime)?);
        Ok(Response::new(ReplaceMeterResponse {
            token: self
                .replace_meter(actor, request.name, suite, lifetime)
                .await?,
        }))
    }

    async fn revoke_meter(
        &self,
        request: Request<RevokeMeterRequest>,
    ) -> Reply<RevokeMeterResponse> {
        let (actor, request) = self.attributed(request).await?;
        self.revoke_meter(actor, request.name).await?;
        Ok(Response::new(RevokeMeterResponse {}))
    }

    async fn add_member(&self, request: Request<AddMemberRequest>) -> Reply<AddMemberResponse> {
        let (actor, request) = self.attributed(request).await?;
        let lifetime = token_lifetime(request.token_lifetime)?;
        let token = self
            .write(move |registry, txn| registry.add_member(txn, &actor, request, lifetime))
            .await?;
        Ok(Response::new(AddMemberResponse { token }))
    }

    async fn list_members(
        &self,
        request: Request<ListMembersRequest>,
    ) -> Reply<ListMembersResponse> {
        let page = Page::parse(request.get_ref().page_size, &request.get_ref().page_token)?;
        let listed = self.read(move |registry, txn| {
            page.scan(txn, &MEMBERS, Span::all(), |member| {
                Some(member.describe(registry.node.revocations()))
            })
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
        let (actor, request) = self.attributed(request).await?;
        let lifetime = token_lifetime(request.token_lifetime)?;
        Ok(Response::new(ReplaceMemberResponse {
            token: self.replace_member(actor, request.name, lifetime).await?,
        }))
    }

    async fn revoke_member(
        &self,
        request: Request<RevokeMemberRequest>,
    ) -> Reply<RevokeMemberResponse> {
        let (actor, request) = self.attributed(request).await?;
        self.revoke_member(actor, request.name).await?;
        Ok(Response::new(RevokeMemberResponse {}))
    }
}

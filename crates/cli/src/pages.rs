//! Paged methods as streams of their items.

use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use gridseal_api::paging::MAX_SIZE;
use gridseal_api::v1::alarm_service_client::AlarmServiceClient;
use gridseal_api::v1::audit_service_client::AuditServiceClient;
use gridseal_api::v1::command_service_client::CommandServiceClient;
use gridseal_api::v1::registry_service_client::RegistryServiceClient;
use gridseal_api::v1::rotation_service_client::RotationServiceClient;
use gridseal_api::v1::*;
use tonic::Status;
use tonic::transport::Channel;

/// Defines a function that streams every item from the request's page token on.
macro_rules! paged {
    ($name:ident: $client:ident.$method:ident($request:ty).$field:ident => $item:ty) => {
        pub(crate) fn $name(
            channel: Channel,
            mut request: $request,
        ) -> BoxStream<'static, Result<$item, Status>> {
            request.page_size = MAX_SIZE;
            let pages = stream::try_unfold(Some(request), move |request| {
                let mut client = $client::new(channel.clone());
                async move {
                    let Some(mut request) = request else {
                        return Ok::<_, Status>(None);
                    };
                    let page = client.$method(request.clone()).await?.into_inner();
                    request.page_token = page.next_page_token;
                    Ok(Some((
                        stream::iter(page.$field).map(Ok),
                        Some(request).filter(|next| !next.page_token.is_empty()),
                    )))
                }
            });
            pages.try_flatten().boxed()
        }
    };
}

paged!(alarms: AlarmServiceClient.list_alarms(ListAlarmsRequest).alarms => Alarm);
paged!(audit: AuditServiceClient.list_audit_entries(ListAuditEntriesRequest).entries => AuditEntry);
paged!(commands: CommandServiceClient.list_commands(ListCommandsRequest).commands => Command);
paged!(members: RegistryServiceClient.list_members(ListMembersRequest).members => Member);
paged!(meters: RegistryServiceClient.list_meters(ListMetersRequest).meters => Meter);
paged!(stragglers: RotationServiceClient.list_stragglers(ListStragglersRequest).stragglers => Straggler);

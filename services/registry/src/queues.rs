//! Lets an admin decide what becomes of the data that aggregators hold for a revoked provider. The
//! decision travels in the directory, so it also reaches an aggregator that is away now.

use gridseal_api::v1::queue_service_server::QueueService;
use gridseal_api::v1::{
    Disposal, DisposalAction, DisposeOfQueueRequest, DisposeOfQueueResponse, Role,
};
use gridseal_api::{Error, Result, time};
use gridseal_runtime::audit;
use gridseal_runtime::server::Reply;
use gridseal_store::Txn;
use tonic::{Request, Response};

use crate::Registry;
use crate::fleet::MemberRecord;

#[tonic::async_trait]
impl QueueService for Registry {
    async fn dispose_of_queue(
        &self,
        request: Request<DisposeOfQueueRequest>,
    ) -> Reply<DisposeOfQueueResponse> {
        let (actor, request) = self.attributed(request).await?;
        let decided = self.write(move |_, txn| decide(txn, &actor, &request));
        Ok(Response::new(decided.await?))
    }
}

fn decide(
    txn: &mut Txn,
    actor: &str,
    request: &DisposeOfQueueRequest,
) -> Result<DisposeOfQueueResponse> {
    let (deed, detail) = match request.action() {
        DisposalAction::Redirect => ("queue.redirect", "to each meter's present provider"),
        DisposalAction::Drop => ("queue.drop", "all that was received until now"),
        DisposalAction::Unspecified => return Err(Error::missing("action")),
    };
    let name = &request.provider;
    let mut provider = MemberRecord::load(txn, name)?;
    if provider.role() != Role::Provider {
        return Err(Error::Invalid(format!(
            "{name} is not a provider; `gridseal service list` shows the roles"
        )));
    }
    if !provider.revoked {
        return Err(Error::NotReady(format!(
            "{name} may still collect its data; if it is gone for good, run `gridseal service revoke {name}` first"
        )));
    }
    provider.disposal = Some(Disposal {
        action: request.action,
        decided_at: time::now(),
    });
    provider.save(txn)?;
    audit::record(txn, actor, deed, name, detail.to_owned())?;
    Ok(DisposeOfQueueResponse {})
}

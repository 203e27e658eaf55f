//! The calls with which operators put a meter's readings right.

use std::ops::Range;
use std::time::Duration;

use gridseal_api::v1::correction_service_server::CorrectionService;
use gridseal_api::v1::{
    EraseReadingsRequest, EraseReadingsResponse, GetCorrectionsRequest, GetCorrectionsResponse,
    SetLimitRequest, SetLimitResponse, UndoVoidRequest, UndoVoidResponse, Void,
    VoidReadingsRequest, VoidReadingsResponse,
};
use gridseal_api::{Error, Result, time};
use gridseal_runtime::audit;
use gridseal_runtime::server::{Reply, attributed};
use gridseal_store::{Claim, Txn};
use tonic::{Request, Response};

use crate::Provider;
use crate::readings::Editor;
use crate::readings::feed::News;

const MAX_REASON_BYTES: usize = 200;

#[tonic::async_trait]
impl CorrectionService for Provider {
    async fn void_readings(
        &self,
        request: Request<VoidReadingsRequest>,
    ) -> Reply<VoidReadingsResponse> {
        let (
            actor,
            VoidReadingsRequest {
                meter,
                range,
                reason,
                id,
            },
        ) = attributed(request)?;
        let times = time::range(range)?;
        if range.is_none_or(|range| range.start.is_none() || range.end.is_none())
            || times.is_empty()
        {
            let why = "a void needs a range with a start and a later end";
            return Err(Error::Invalid(why.into()).into());
        }
        if reason.trim().is_empty()
            || reason.len() > MAX_REASON_BYTES
            || reason.contains(char::is_control)
        {
            let why =
                format!("a void needs a reason of one line and at most {MAX_REASON_BYTES} bytes");
            return Err(Error::Invalid(why).into());
        }
        self.customer(&meter).await?;
        let void = self.edit(meter.clone(), move |txn, editor| {
            let void = Void {
                id,
                range,
                reason,
                actor,
                create_time: time::timestamp(time::now()),
                ..Void::default()
            };
            let void = editor.void(txn, void)?;
            let (id, count, times) = (void.id, void.readings, describe(&times));
            let detail = format!("void {id} of {count} readings {times}: {}", void.reason);
            audit::record(txn, &void.actor, "readings.void", &meter, detail)?;
            Ok(void)
        });
        let void = void.await?;
        next_second().await;
        Ok(Response::new(VoidReadingsResponse { void: Some(void) }))
    }

    async fn undo_void(&self, request: Request<UndoVoidRequest>) -> Reply<UndoVoidResponse> {
        let (actor, UndoVoidRequest { meter, id }) = attributed(request)?;
        self.customer(&meter).await?;
        let readings = self.edit(meter.clone(), move |txn, editor| {
            let readings = editor.undo_void(txn, id, time::now())?;
            let detail = format!("void {id}: {readings} readings count again");
            audit::record(txn, &actor, "readings.unvoid", &meter, detail)?;
            Ok(readings)
        });
        Ok(Response::new(UndoVoidResponse {
            readings: readings.await?,
        }))
    }

    async fn erase_readings(
        &self,
        request: Request<EraseReadingsRequest>,
    ) -> Reply<EraseReadingsResponse> {
        let (actor, EraseReadingsRequest { meter, range }) = attributed(request)?;
        let times = time::range(range)?;
        if range.is_none_or(|range| range.start.is_none() && range.end.is_none())
            || times.is_empty()
        {
            let why = "an erasure needs a range that is not empty, with a start or an end";
            return Err(Error::Invalid(why.into()).into());
        }
        self.customer(&meter).await?;
        let readings = self.erase_range(actor, meter, times).await?;
        Ok(Response::new(EraseReadingsResponse { readings }))
    }

    async fn set_limit(&self, request: Request<SetLimitRequest>) -> Reply<SetLimitResponse> {
        let (
            actor,
            SetLimitRequest {
                meter,
                max_per_hour,
            },
        ) = attributed(request)?;
        self.customer(&meter).await?;
        let set = self.edit(meter.clone(), move |txn, editor| {
            editor.set_limit(txn, max_per_hour)?;
            let detail = format!("{} an hour", editor.describe(txn)?.max_per_hour);
            audit::record(txn, &actor, "readings.limit", &meter, detail)
        });
        set.await?;
        Ok(Response::new(SetLimitResponse {}))
    }

    async fn get_corrections(
        &self,
        request: Request<GetCorrectionsRequest>,
    ) -> Reply<GetCorrectionsResponse> {
        let (storage, meter) = (self.readings, request.into_inner().meter);
        self.customer(&meter).await?;
        let found = self
            .store()
            .read(move |txn| Editor::new(storage, &meter).describe(txn));
        Ok(Response::new(found.await?))
    }
}

impl Provider {
    /// Runs `change` in one transaction, and tells the live stream what it did.
    pub(crate) async fn edit<T: Send + 'static>(
        &self,
        meter: String,
        change: impl FnOnce(&mut Txn, &mut Editor) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (storage, stream_bytes) = (self.readings, self.stream_bytes);
        let claim = Claim::Owners(vec![meter.clone()]);
        let write = self.store().write_claiming(claim, move |txn| -> Result<T> {
            let (mut editor, mut news) = (Editor::new(storage, &meter), News::default());
            let outcome = change(txn, &mut editor)?;
            news.add(&meter, &editor.changed);
            news.publish(txn, stream_bytes)?;
            Ok(outcome)
        });
        Ok(write.await?.value)
    }
}

/// A void or an erasure holds against its whole second. What the caller loads next must be later.
pub(crate) async fn next_second() {
    let passed = time::since_epoch().subsec_nanos();
    tokio::time::sleep(Duration::from_secs(1) - Duration::from_nanos(passed.into())).await;
}

/// For the audit log.
pub(crate) fn describe(times: &Range<u64>) -> String {
    let text = |seconds: u64| match u32::try_from(seconds) {
        Ok(_) => {
            humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + Duration::from_secs(seconds))
                .to_string()
        }
        Err(_) => "the end".to_owned(),
    };
    format!("from {} to {}", text(times.start), text(times.end))
}

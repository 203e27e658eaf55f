//! The calls that list, stream and sum readings.

use gridseal_api::paging::{self, Page};
use gridseal_api::v1::reading_service_server::ReadingService;
use gridseal_api::v1::{self, *};
use gridseal_api::{Error, Result, names, time};
use gridseal_protocol::reading::Quantity;
use gridseal_runtime::ResponseStream;
use gridseal_runtime::directory::METERS;
use gridseal_runtime::server::{Reply, attributed};
use tonic::{Request, Response};

use super::Stored;
use super::block::Position;
use super::select::Selection;
use crate::Provider;
use crate::activity::{ACTIVITY, Activity};
use crate::usage;

const MAX_TOTALS: usize = 50_000;

fn messages(page: &[Stored]) -> Vec<v1::Reading> {
    page.iter().map(Stored::message).collect()
}

#[tonic::async_trait]
impl ReadingService for Provider {
    async fn list_readings(
        &self,
        request: Request<ListReadingsRequest>,
    ) -> Reply<ListReadingsResponse> {
        let ListReadingsRequest {
            meter,
            range,
            page_size,
            page_token,
        } = request.into_inner();
        self.customer(&meter).await?;
        let Page { size, resume } = Page::parse(page_size, &page_token)?;
        let after = resume
            .map(|bytes| Position::ending(&bytes).ok_or_else(paging::bad_token))
            .transpose()?;
        let selection = Selection {
            after,
            ..Selection::new(self.readings, meter, time::range(range)?)
        };
        let mut page = self
            .store()
            .read(move |txn| selection.page(txn, size + 1))
            .await?;
        let has_more = page.len() > size;
        page.truncate(size);
        let next_page_token = page
            .last()
            .filter(|_| has_more)
            .map(|last| paging::token(&Position::of(last).to_bytes()))
            .unwrap_or_default();
        Ok(Response::new(ListReadingsResponse {
            readings: messages(&page),
            next_page_token,
        }))
    }

    type StreamReadingsStream = ResponseStream<StreamReadingsResponse>;

    async fn stream_readings(
        &self,
        request: Request<StreamReadingsRequest>,
    ) -> Reply<Self::StreamReadingsStream> {
        let StreamReadingsRequest { meter, range } = request.into_inner();
        self.customer(&meter).await?;
        let (store, mut selection) = (
            self.store().clone(),
            Selection::new(self.readings, meter, time::range(range)?),
        );
        Ok(Response::new(self.node.stream(|outlet| async move {
            while let page @ [_, ..] = &selection.next(&store).await?[..] {
                outlet
                    .send(StreamReadingsResponse {
                        readings: messages(page),
                    })
                    .await?;
            }
            Ok(())
        })))
    }

    type WatchReadingsStream = ResponseStream<WatchReadingsResponse>;

    async fn watch_readings(
        &self,
        request: Request<WatchReadingsRequest>,
    ) -> Reply<Self::WatchReadingsStream> {
        Ok(Response::new(
            super::feed::watch(&self.node, request.into_inner()).await?,
        ))
    }

    async fn replay_readings(
        &self,
        request: Request<ReplayReadingsRequest>,
    ) -> Reply<ReplayReadingsResponse> {
        let (storage, request) = (self.readings, request.into_inner());
        let page = self
            .store()
            .read(move |txn| super::replay::page(txn, storage, &request));
        Ok(Response::new(page.await?))
    }

    async fn get_summary(&self, request: Request<GetSummaryRequest>) -> Reply<GetSummaryResponse> {
        let GetSummaryRequest { meter, range } = request.into_inner();
        let activity = self.customer(&meter).await?;
        let mut selection = Selection::new(self.readings, meter.clone(), time::range(range)?);
        let (mut readings, mut first, mut last) = (0, None::<u64>, None);
        while let page @ [_, ..] = &selection.next(self.store()).await?[..] {
            readings += page.len() as u64;
            for stored in page.iter().filter(|stored| stored.left_out().is_none()) {
                let start = u64::from(stored.reading.time);
                first = Some(first.map_or(start, |first| first.min(start)));
                last = last.max(Some(start + u64::from(stored.reading.seconds)));
            }
        }
        let (meter, times) = (
            usage::Meter::open(self, &meter).await?,
            usage::Bounds::parse(range)?.widest(),
        );
        Ok(Response::new(GetSummaryResponse {
            readings,
            import_milliwatt_hours: meter.used(Quantity::Import, times.clone()).await?,
            export_milliwatt_hours: meter.used(Quantity::Export, times).await?,
            first_start: first.and_then(time::timestamp),
            last_end: last.and_then(time::timestamp),
            corrections: activity.corrections,
            last_heard: time::timestamp(activity.last_heard).filter(|_| activity.last_heard != 0),
        }))
    }

    async fn get_totals(&self, request: Request<GetTotalsRequest>) -> Reply<GetTotalsResponse> {
        let GetTotalsRequest {
            station,
            range,
            interval,
        } = request.into_inner();
        let interval = time::duration_or("interval", interval, 3600, u32::MAX.into())? as u32;
        if station.is_empty() {
            return Err(usage::no_station(&station).into());
        }
        let request = StreamUsageRequest {
            station,
            range,
            period: Period::Second.into(),
            period_count: interval,
            quantities: vec![v1::Quantity::Import.into(), v1::Quantity::Export.into()],
            summed: true,
            ..Default::default()
        };
        let query = usage::Query::parse(self, request).await?;
        let totals = usage::Total::of(self, &query, MAX_TOTALS)
            .await?
            .energy(interval);
        Ok(Response::new(GetTotalsResponse { totals }))
    }

    async fn get_activity(&self, _: Request<GetActivityRequest>) -> Reply<GetActivityResponse> {
        Ok(Response::new(crate::activity::count(self).await?))
    }

    async fn erase_meter(&self, request: Request<EraseMeterRequest>) -> Reply<EraseMeterResponse> {
        let (actor, EraseMeterRequest { meter }) = attributed(request)?;
        self.customer(&meter).await?;
        Ok(Response::new(EraseMeterResponse {
            readings: self.erase(actor, meter).await?,
        }))
    }
}

impl Provider {
    /// Fails for a name that was never this provider's, so that a typing error is not read as no use.
    pub(crate) async fn customer(&self, meter: &str) -> Result<Activity> {
        let meter = meter.to_owned();
        let found = self.store().read(move |txn| {
            match (txn.get(&ACTIVITY, &meter)?, txn.get(&METERS, &meter)?) {
                (None, None) => Err(Error::NotFound(format!(
                    "this provider has no meter {}; `gridseal meter list` shows the names",
                    names::quote(&meter)
                ))),
                (activity, _) => Ok(activity.unwrap_or_default()),
            }
        });
        found.await
    }
}

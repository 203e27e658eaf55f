use std::collections::BTreeMap;
use std::ops::Range;

use gridseal_api::paging::{self, Page};
use gridseal_api::v1::reading_service_server::ReadingService;
use gridseal_api::v1::{self, *};
use gridseal_api::{Error, Result, names, time};
use gridseal_formats::series;
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_runtime::ResponseStream;
use gridseal_runtime::directory::METERS;
use gridseal_runtime::server::{Reply, attributed};
use tonic::{Request, Response};

use super::Stored;
use super::block::Position;
use super::select::Selection;
use crate::Provider;
use crate::activity::{ACTIVITY, Activity};

const MAX_TOTALS: usize = 50_000;

fn messages(page: &[Stored]) -> Vec<v1::Reading> {
    page.iter()
        .map(|stored| v1::Reading::new(&stored.reading, stored.received_at))
        .collect()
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
            ..Selection::new(meter, time::range(range)?)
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
            Selection::new(meter, time::range(range)?),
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

    async fn get_summary(&self, request: Request<GetSummaryRequest>) -> Reply<GetSummaryResponse> {
        let GetSummaryRequest { meter, range } = request.into_inner();
        let (activity, range) = (self.customer(&meter).await?, time::range(range)?);
        let (mut readings, mut first, mut last, mut total) =
            (0, None::<u64>, None, Total::default());
        let each = |reading: &Reading, used: Option<Reading>| {
            let start = u64::from(reading.time);
            if range.contains(&start) {
                readings += 1;
                first = Some(first.map_or(start, |first| first.min(start)));
                last = last.max(Some(start + u64::from(reading.seconds)));
            }
            used.inspect(|used| add(&mut total, used));
        };
        self.walk(meter, range.clone(), each).await?;
        Ok(Response::new(GetSummaryResponse {
            readings,
            import_milliwatt_hours: total.import_milliwatt_hours,
            export_milliwatt_hours: total.export_milliwatt_hours,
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
        let (range, interval) = (
            time::range(range)?,
            time::duration_or("interval", interval, 3600, u32::MAX.into())?,
        );
        if !self
            .directory
            .service(&station)
            .is_some_and(|service| service.role().is_station())
        {
            return Err(Error::NotFound(format!(
                "there is no station {}; `gridseal service list` shows the names",
                names::quote(&station)
            ))
            .into());
        }
        let mut totals = BTreeMap::<u64, (Total, usize)>::new();
        let meters = self
            .meters_where(|entry| {
                entry
                    .placement?
                    .route
                    .contains(&station)
                    .then_some(entry.name)
            })
            .await?;
        for (ordinal, meter) in (1..).zip(meters) {
            let each = |_: &Reading, used: Option<Reading>| {
                let Some(used) = used.filter(|_| totals.len() <= MAX_TOTALS) else {
                    return;
                };
                let (total, last_meter) = totals
                    .entry(u64::from(used.time) / interval * interval)
                    .or_default();
                total.meters += u32::from(std::mem::replace(last_meter, ordinal) != ordinal);
                add(total, &used);
            };
            self.walk(meter, range.clone(), each).await?;
            if totals.len() > MAX_TOTALS {
                return Err(Error::Invalid(format!("that is more than {MAX_TOTALS} totals; ask for a shorter range or a longer interval")).into());
            }
        }
        let totals = totals
            .into_iter()
            .map(|(start, (total, _))| Total {
                start: time::timestamp(start),
                ..total
            })
            .collect();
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
    async fn customer(&self, meter: &str) -> Result<Activity> {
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

    /// Calls `each` with every reading, and with the active energy that it adds to the meter's total.
    async fn walk(
        &self,
        meter: String,
        range: Range<u64>,
        mut each: impl FnMut(&Reading, Option<Reading>),
    ) -> Result<()> {
        let mut selection = Selection {
            closing_registers: true,
            ..Selection::new(meter, range)
        };
        let mut total = series::Total::default();
        while let page @ [_, ..] = &selection.next(self.store()).await?[..] {
            for Stored { reading, .. } in page {
                each(
                    reading,
                    total.push(*reading).filter(|used| {
                        matches!(used.channel.quantity, Quantity::Import | Quantity::Export)
                    }),
                );
            }
        }
        Ok(())
    }
}

fn add(total: &mut Total, used: &Reading) {
    let sum = match used.channel.quantity {
        Quantity::Import => &mut total.import_milliwatt_hours,
        _ => &mut total.export_milliwatt_hours,
    };
    *sum = sum.saturating_add(used.value);
}

//! The calls that give use.

use gridseal_api::v1::usage_service_server::UsageService;
use gridseal_api::v1::{
    GetRevisionsRequest, GetRevisionsResponse, Period, StreamGapsRequest, StreamGapsResponse,
    StreamSumsRequest, StreamSumsResponse, StreamUsageRequest, StreamUsageResponse,
};
use gridseal_api::{Error, time};
use gridseal_formats::series::Division;
use gridseal_runtime::ResponseStream;
use gridseal_runtime::server::Reply;
use tonic::{Request, Response};

use super::request::{self, Bounds, Query};
use super::{Meter, Total, gaps, revisions, series, sums, total};
use crate::Provider;

const DEFAULT_REGISTER_SPACING: u64 = 2 * 3600;

#[tonic::async_trait]
impl UsageService for Provider {
    type StreamUsageStream = ResponseStream<StreamUsageResponse>;

    async fn stream_usage(
        &self,
        request: Request<StreamUsageRequest>,
    ) -> Reply<Self::StreamUsageStream> {
        let (request, provider) = (request.into_inner(), self.clone());
        let (is_summed, query) = (request.summed, Query::parse(self, request).await?);
        Ok(Response::new(self.node.stream(|outlet| async move {
            if is_summed {
                let total = Total::of(&provider, &query, total::MAX_WITH_DATA).await?;
                total.stream(&query, &outlet).await
            } else {
                series::stream(&provider, &query, &outlet).await
            }
        })))
    }

    type StreamSumsStream = ResponseStream<StreamSumsResponse>;

    async fn stream_sums(
        &self,
        request: Request<StreamSumsRequest>,
    ) -> Reply<Self::StreamSumsStream> {
        let request = request.into_inner();
        if request.period() == Period::Second {
            return Err(
                Error::Invalid("the `period` of sums is a quarter-hour or more".into()).into(),
            );
        }
        let division = match request::calendar(request.period, 1, &request.time_zone)? {
            Some(calendar) if request.nem12_streams => Division::Streams {
                calendar,
                keep_intervals: request.keep_intervals,
            },
            Some(calendar) => Division::Periods(calendar),
            None => Division::Readings,
        };
        let range = Bounds::parse(request.range)?.widest();
        self.customer(&request.meter).await?;
        let meter = Meter::open(self, &request.meter).await?;
        Ok(Response::new(self.node.stream(|outlet| async move {
            sums::stream(&meter, &division, range, &outlet).await
        })))
    }

    type StreamGapsStream = ResponseStream<StreamGapsResponse>;

    async fn stream_gaps(
        &self,
        request: Request<StreamGapsRequest>,
    ) -> Reply<Self::StreamGapsStream> {
        let request = request.into_inner();
        let bounds = Bounds::parse(request.range)?;
        let spacing = time::duration_or(
            "register_spacing",
            request.register_spacing,
            DEFAULT_REGISTER_SPACING,
            u32::MAX.into(),
        )? as u32;
        self.customer(&request.meter).await?;
        let meter = Meter::open(self, &request.meter).await?;
        Ok(Response::new(self.node.stream(|outlet| async move {
            gaps::stream(&meter, bounds, spacing, &outlet).await
        })))
    }

    async fn get_revisions(
        &self,
        request: Request<GetRevisionsRequest>,
    ) -> Reply<GetRevisionsResponse> {
        let request = request.into_inner();
        let days = request::calendar(Period::Day.into(), 1, &request.time_zone)?
            .ok_or_else(|| Error::missing("time_zone"))?;
        let range = Bounds::parse(request.range)?.widest();
        self.customer(&request.meter).await?;
        let revisions = revisions::of(self, request.meter, days, range).await?;
        Ok(Response::new(GetRevisionsResponse { revisions }))
    }
}

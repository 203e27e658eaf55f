//! The meters that a report is about, and their readings and use at their providers.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, TryStreamExt};
use gridseal_api::names;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::usage_service_client::UsageServiceClient;
use gridseal_api::v1::{
    Gap, GetMeterRequest, GetRevisionsRequest, ListMetersRequest, Meter, MeterSettings, Standing,
    StreamGapsRequest, StreamReadingsRequest, StreamSumsRequest, StreamUsageRequest,
};
use gridseal_formats::export::Revisions;
use gridseal_formats::series::{Calendar, Division, Sum};
use gridseal_process::describe;
use gridseal_protocol::reading::{Quantity, Reading};
use tonic::transport::Channel;
use tonic::{Code, Response, Status, Streaming};

use crate::arguments::Period;
use crate::usage::{self, Rows};
use crate::{Connection, pages};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("meters").required(true))]
pub(crate) struct Choice {
    /// The meters
    #[arg(group = "meters", value_name = "NAME")]
    names: Vec<String>,
    /// Every meter in this group
    #[arg(long, group = "meters", value_name = "NAME")]
    group: Option<String>,
    /// Every meter
    #[arg(long, group = "meters")]
    all: bool,
    /// Ask this provider; with --group or --all, about its own meters only [default: each meter's own]
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
}

/// The chosen meters, one after another.
pub(crate) struct Customers<'a> {
    connection: &'a Connection,
    provider: Option<String>,
    named: std::vec::IntoIter<String>,
    listed: Option<BoxStream<'static, Result<Meter, Status>>>,
    channels: HashMap<String, Channel>,
    period: Period,
    /// For how many of the listed meters each provider cannot be asked, and why.
    unreachable: BTreeMap<String, (u64, String)>,
    /// How many have been given.
    pub(crate) count: u64,
}

pub(crate) struct Customer {
    pub(crate) name: String,
    provider: Channel,
    /// The registry gave the name, so a provider that does not know it has had nothing from it.
    is_listed: bool,
    /// It was listed, and is revoked.
    pub(crate) is_retired: bool,
}

/// The providers that the meter has left since `from`, which hold part of its use.
pub(crate) fn former_providers(meter: &Meter, from: Option<u32>) -> Vec<&str> {
    let present = meter.settings.as_ref().map(|settings| &settings.provider);
    (meter.former_providers.iter())
        .filter(|former| Some(&former.name) != present && usage::unix(former.leave_time) > from)
        .map(|former| former.name.as_str())
        .collect()
}

/// Says on stderr if part of `period` is at a provider that the meter has left.
pub(crate) fn mention_former_provider(meter: &Meter, period: &Period) -> Result<()> {
    let from = usage::unix(period.range()?.unwrap_or_default().start);
    for former in former_providers(meter, from) {
        let meter = names::quote(meter.settings.as_ref().map_or("", |it| &it.name));
        eprintln!(
            "{meter} has changed provider; for its earlier use, name it and add --provider {former}"
        );
    }
    Ok(())
}

/// The same by name, unless the registry is away.
pub(crate) async fn mention_former_provider_of(
    name: &str,
    period: &Period,
    connection: &Connection,
) -> Result<()> {
    let request = GetMeterRequest {
        name: name.to_owned(),
    };
    if let Ok(mut registry) = connection.registry().await
        && let Ok(found) = registry.get_meter(request).await
    {
        mention_former_provider(&found.into_inner().meter.unwrap_or_default(), period)?;
    }
    Ok(())
}

impl Choice {
    pub(crate) async fn open<'a>(
        mut self,
        period: &Period,
        connection: &'a Connection,
    ) -> Result<Customers<'a>> {
        let mut seen = HashSet::new();
        self.names.retain(|name| seen.insert(name.clone()));
        let mut listed = None;
        if self.names.is_empty() {
            ensure!(self.group.as_deref() != Some(""), "--group needs a name");
            let request = ListMetersRequest {
                group: self.group.unwrap_or_default(),
                provider: self.provider.clone().unwrap_or_default(),
                ..Default::default()
            };
            listed = Some(pages::meters(connection.registry_channel().await?, request));
        }
        Ok(Customers {
            connection,
            provider: self.provider,
            named: self.names.into_iter(),
            listed,
            channels: HashMap::new(),
            period: period.clone(),
            unreachable: BTreeMap::new(),
            count: 0,
        })
    }
}

impl Customers<'_> {
    pub(crate) async fn next(&mut self) -> Result<Option<Customer>> {
        let mut customer = None;
        if let Some(name) = self.named.next() {
            let chosen = self.provider.as_deref();
            let provider = self.connection.provider_of(&name, chosen).await?;
            if chosen.is_none() {
                mention_former_provider_of(&name, &self.period, self.connection).await?;
            }
            customer = Some(Customer::named(name, provider));
        }
        while customer.is_none()
            && let Some(listed) = &mut self.listed
            && let Some(meter) = listed.try_next().await?
        {
            customer = self.listed_customer(meter).await?;
        }
        self.count += u64::from(customer.is_some());
        // At the end, so that one provider does not keep the others' meters out of a report.
        if let (None, Some((provider, (meters, cause)))) =
            (&customer, self.unreachable.first_key_value())
        {
            bail!(
                "the meters of provider {} are left out, {meters} in all: {cause}",
                names::quote(provider)
            );
        }
        ensure!(
            self.count > 0,
            "no meter matches; `gridseal meter list` shows the meters and their groups"
        );
        Ok(customer)
    }

    pub(crate) fn into_stream(self) -> impl Stream<Item = Result<Customer>> {
        stream::try_unfold(self, |mut customers| async move {
            let next = customers.next().await?;
            Ok(next.map(|customer| (customer, customers)))
        })
    }

    /// `None` if its provider cannot be asked.
    async fn listed_customer(&mut self, meter: Meter) -> Result<Option<Customer>> {
        mention_former_provider(&meter, &self.period)?;
        let is_retired = meter.standing() == Standing::Revoked;
        let MeterSettings { name, provider, .. } = meter.settings.unwrap_or_default();
        if !self.channels.contains_key(&provider) && !self.unreachable.contains_key(&provider) {
            match self.connection.provider_of(&name, Some(&provider)).await {
                Ok(channel) => drop(self.channels.insert(provider.clone(), channel)),
                Err(error) => drop(
                    self.unreachable
                        .insert(provider.clone(), (0, describe(&error))),
                ),
            }
        }
        if let Some((meters, _)) = self.unreachable.get_mut(&provider) {
            *meters += 1;
        }
        Ok(self.channels.get(&provider).map(|channel| Customer {
            name,
            provider: channel.clone(),
            is_listed: true,
            is_retired,
        }))
    }
}

impl Customer {
    pub(crate) fn named(name: String, provider: Channel) -> Self {
        Self {
            name,
            provider,
            is_listed: false,
            is_retired: false,
        }
    }

    /// Calls `each` with the readings of `times`, by channel and then time.
    pub(crate) async fn read(
        &self,
        times: Range<u32>,
        mut each: impl FnMut(Reading) -> Result<()>,
    ) -> Result<()> {
        let request = StreamReadingsRequest {
            meter: self.name.clone(),
            range: usage::range(&times),
        };
        let mut client = ReadingServiceClient::new(self.provider.clone());
        let answer = client.stream_readings(request).await;
        let pages = self.each_page(answer, |page| {
            (page.readings.iter()).try_for_each(|reading| each(reading.try_into()?))
        });
        pages.await.map(drop)
    }

    /// Calls `each` with the use in `times`, by channel and then time. Returns how many readings
    /// of sub-meters that leaves out.
    pub(crate) async fn sums(
        &self,
        times: Range<u32>,
        division: &Division,
        mut each: impl FnMut(Sum) -> Result<()>,
    ) -> Result<u64> {
        let by = match division {
            Division::Periods(calendar) | Division::Streams { calendar, .. } => {
                usage::request_by(calendar)?
            }
            Division::Readings => StreamUsageRequest::default(),
        };
        let request = StreamSumsRequest {
            meter: self.name.clone(),
            range: usage::range(&times),
            period: by.period,
            time_zone: by.time_zone,
            nem12_streams: matches!(division, Division::Streams { .. }),
            keep_intervals: matches!(
                division,
                Division::Streams {
                    keep_intervals: true,
                    ..
                }
            ),
        };
        let (mut client, mut left_out) = (UsageServiceClient::new(self.provider.clone()), 0);
        let answer = client.stream_sums(request).await;
        let pages = self.each_page(answer, |page| {
            left_out += page.sub_meter_readings;
            page.sums.into_iter().try_for_each(|sum| {
                each(Sum {
                    reading: (&sum.reading.unwrap_or_default()).try_into()?,
                    covered_seconds: sum.covered_seconds,
                    estimated_value: sum.estimated_value,
                    estimated_seconds: sum.estimated_seconds,
                })
            })
        });
        pages.await?;
        Ok(left_out)
    }

    /// When each day in `times` last changed, in the zone of `calendar`.
    pub(crate) async fn revisions(
        &self,
        times: &Range<u32>,
        calendar: &Calendar,
    ) -> Result<BTreeMap<Quantity, Revisions>> {
        let request = GetRevisionsRequest {
            meter: self.name.clone(),
            range: usage::range(times),
            time_zone: usage::request_by(calendar)?.time_zone,
        };
        let mut client = UsageServiceClient::new(self.provider.clone());
        let found = match client.get_revisions(request).await {
            // An earlier provider refuses the call. Any other refusal comes again with the sums.
            Err(status) if matches!(status.code(), Code::PermissionDenied | Code::NotFound) => {
                return Ok(BTreeMap::new());
            }
            answer => answer.with_context(|| self.failure())?.into_inner(),
        };
        let known = found.revisions.into_iter().filter_map(|of| {
            let (tariffs, days) = (of.tariffs.into_iter(), of.days.into_iter());
            let revisions = Revisions {
                tariffs: tariffs.filter_map(|it| it.try_into().ok()).collect(),
                days: days
                    .filter_map(|day| usage::unix(day.start).zip(usage::unix(day.update_time)))
                    .collect(),
            };
            Some((usage::quantity(of.quantity)?, revisions))
        });
        Ok(known.collect())
    }

    /// Calls `each` with this meter's answers to `request`.
    pub(crate) async fn gaps(
        &self,
        mut request: StreamGapsRequest,
        mut each: impl FnMut(&Gap) -> Result<()>,
    ) -> Result<()> {
        request.meter.clone_from(&self.name);
        let everything = Gap {
            range: request.range,
            ..Gap::default()
        };
        let mut client = UsageServiceClient::new(self.provider.clone());
        let answer = client.stream_gaps(request).await;
        let pages = self.each_page(answer, |page| page.gaps.iter().try_for_each(&mut each));
        if pages.await? {
            Ok(())
        } else {
            each(&everything)
        }
    }

    /// This meter's answer to `request`.
    pub(crate) async fn usage(&self, mut request: StreamUsageRequest) -> Result<Rows> {
        (request.meters, request.allow_unknown) = (vec![self.name.clone()], self.is_listed);
        let rows = Rows::open(self.provider.clone(), request).await;
        rows.with_context(|| self.failure())
    }

    /// Returns whether the provider knows the meter.
    async fn each_page<T>(
        &self,
        answer: Result<Response<Streaming<T>>, Status>,
        mut each: impl FnMut(T) -> Result<()>,
    ) -> Result<bool> {
        let mut pages = match answer {
            Err(status) if self.is_listed && status.code() == Code::NotFound => return Ok(false),
            answer => answer.with_context(|| self.failure())?.into_inner(),
        };
        while let Some(page) = pages.message().await.with_context(|| self.failure())? {
            each(page)?;
        }
        Ok(true)
    }

    fn failure(&self) -> String {
        format!("cannot get the readings of {}", names::quote(&self.name))
    }
}

//! The meters that a report is about, and their readings at their providers.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{ListMetersRequest, Meter, StreamReadingsRequest, TimeRange};
use gridseal_api::{names, time};
use gridseal_formats::export::Reach;
use gridseal_protocol::reading::Reading;
use tonic::transport::Channel;
use tonic::{Code, Status};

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
    /// How many have been given.
    pub(crate) count: u64,
}

pub(crate) struct Customer {
    pub(crate) name: String,
    provider: Channel,
    /// The registry gave the name, so a provider that does not know it has had nothing from it.
    is_listed: bool,
}

impl Choice {
    pub(crate) async fn open(mut self, connection: &Connection) -> Result<Customers<'_>> {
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
            count: 0,
        })
    }
}

impl Customers<'_> {
    pub(crate) async fn next(&mut self) -> Result<Option<Customer>> {
        let customer = match (self.named.next(), &mut self.listed) {
            (Some(name), _) => Some(Customer {
                provider: (self.connection)
                    .provider_of(&name, self.provider.as_deref())
                    .await?,
                name,
                is_listed: false,
            }),
            (None, Some(listed)) => match listed.try_next().await? {
                Some(meter) => Some(self.listed_customer(meter).await?),
                None => None,
            },
            (None, None) => None,
        };
        self.count += u64::from(customer.is_some());
        ensure!(
            self.count > 0,
            "no meter matches; `gridseal meter list` shows the meters and their groups"
        );
        Ok(customer)
    }

    async fn listed_customer(&mut self, meter: Meter) -> Result<Customer> {
        let settings = meter.settings.unwrap_or_default();
        let provider = match self.channels.get(&settings.provider) {
            Some(channel) => channel.clone(),
            None => {
                let channel = (self.connection)
                    .provider_of(&settings.name, Some(&settings.provider))
                    .await?;
                self.channels.insert(settings.provider, channel.clone());
                channel
            }
        };
        Ok(Customer {
            name: settings.name,
            provider,
            is_listed: true,
        })
    }
}

impl Customer {
    pub(crate) fn named(name: String, provider: Channel) -> Self {
        Self {
            name,
            provider,
            is_listed: false,
        }
    }

    /// The times whose readings bear on the use in `times`, since a reading can straddle its edges.
    pub(crate) async fn reach(&self, times: Range<u32>) -> Result<Range<u32>> {
        let mut reach = Reach::new(times);
        let survey = self.read(reach.survey(), |reading| {
            reach.push(reading);
            Ok(())
        });
        survey.await?;
        Ok(reach.finish())
    }

    /// Calls `each` with the readings of `times`, by channel and then time.
    pub(crate) async fn read(
        &self,
        times: Range<u32>,
        mut each: impl FnMut(Reading) -> Result<()>,
    ) -> Result<()> {
        let request = StreamReadingsRequest {
            meter: self.name.clone(),
            range: Some(TimeRange {
                start: time::timestamp(times.start),
                end: time::timestamp(times.end),
            }),
        };
        let about = || format!("cannot get the readings of {}", names::quote(&self.name));
        let mut client = ReadingServiceClient::new(self.provider.clone());
        let mut pages = match client.stream_readings(request).await {
            Err(status) if self.is_listed && status.code() == Code::NotFound => return Ok(()),
            answer => answer.with_context(about)?.into_inner(),
        };
        while let Some(page) = pages.message().await.with_context(about)? {
            for reading in &page.readings {
                each(reading.try_into()?)?;
            }
        }
        Ok(())
    }
}

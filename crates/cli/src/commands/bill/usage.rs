//! Gets the use in each slot of a schedule, from the one provider or the several that hold it.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};
use gridseal_api::time;
use gridseal_api::v1::usage_service_client::UsageServiceClient;
use gridseal_api::v1::{Member, Quantity, StreamUsageRequest, TimeRange};
use gridseal_tariff::Schedule;
use tokio::sync::OnceCell;
use tonic::transport::Channel;

use crate::Connection;

const QUANTITIES: [Quantity; 2] = [Quantity::Import, Quantity::Export];
/// In seconds. Coarse ones come first, since a cut through a reading makes it an estimate.
const FINER_CUTS: [u32; 3] = [3600, 1800, 900];

/// The use of one quantity in one piece of time. Energy is in milliwatt-hours.
#[derive(Clone, Copy, Default)]
pub(super) struct Figure {
    pub(super) energy: u64,
    pub(super) estimated_energy: u64,
    pub(super) estimated_seconds: u64,
    pub(super) missing_seconds: u64,
}

impl Figure {
    fn missing(seconds: u32) -> Self {
        Self {
            missing_seconds: seconds.into(),
            ..Self::default()
        }
    }

    /// The lower, the better known.
    fn doubt(&self) -> (u64, u64) {
        (
            self.estimated_seconds.saturating_add(self.missing_seconds),
            self.missing_seconds,
        )
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            energy: self.energy.saturating_add(other.energy),
            estimated_energy: self.estimated_energy.saturating_add(other.estimated_energy),
            estimated_seconds: self
                .estimated_seconds
                .saturating_add(other.estimated_seconds),
            missing_seconds: self.missing_seconds.saturating_add(other.missing_seconds),
        }
    }
}

/// Import and export.
pub(super) type Figures = [Figure; 2];

/// What one provider holds.
struct Answer {
    pieces: Vec<Figures>,
    /// When the meter first reported export, if it has.
    export_start: Option<u64>,
}

/// The providers that are in service. Each is dialled when it is first needed.
pub(super) struct Providers<'a> {
    connection: &'a Connection,
    by_name: HashMap<String, (Member, OnceCell<Channel>)>,
}

impl<'a> Providers<'a> {
    pub(super) async fn new(connection: &'a Connection) -> Result<Self> {
        let providers = connection.providers(None).await?.into_iter();
        let by_name = providers
            .map(|member| (member.name.clone(), (member, OnceCell::new())))
            .collect();
        Ok(Self {
            connection,
            by_name,
        })
    }

    /// The figures of each slot. Each piece of time is taken from the one of `holders` that knows it
    /// best, so what two of them hold counts once. Among equals the last wins, as a correction does.
    pub(super) async fn usage(
        &self,
        meter: &str,
        holders: &[String],
        schedule: &Schedule,
    ) -> Result<Vec<Figures>> {
        let starts = schedule.slots().map(|slot| slot.start);
        let mut edges: Vec<_> = starts
            .chain(schedule.slots().last().map(|slot| slot.end))
            .collect();
        let mut answers = self.ask_all(meter, holders, &edges).await?;
        for step in FINER_CUTS {
            let pieces = edges.windows(2).enumerate();
            let shared =
                pieces.filter(|(index, piece)| is_shared(&answers, *index, piece[1] - piece[0]));
            let cuts = shared.flat_map(|(_, piece)| {
                ((piece[0] / step + 1).saturating_mul(step)..piece[1]).step_by(step as usize)
            });
            let mut cuts: BTreeSet<_> = cuts.collect();
            if !cuts.is_empty() {
                cuts.extend(edges);
                edges = cuts.into_iter().collect();
                answers = self.ask_all(meter, holders, &edges).await?;
            }
        }

        // A home misses no export from before it had anything to export with.
        let export_start = answers
            .iter()
            .flat_map(|answer| answer.export_start)
            .min()
            .unwrap_or(u64::MAX);
        let mut pieces = edges.windows(2).enumerate().peekable();
        let slots = schedule.slots().map(|slot| {
            let mut sum = Figures::default();
            while let Some((index, piece)) = pieces.next_if(|(_, piece)| piece[1] <= slot.end) {
                let (start, seconds) = (u64::from(piece[0]), piece[1] - piece[0]);
                let [import, mut export] = [0, 1].map(|quantity| {
                    let figures = answers.iter().map(|answer| answer.pieces[index][quantity]);
                    figures
                        .rev()
                        .min_by_key(Figure::doubt)
                        .unwrap_or(Figure::missing(seconds))
                });
                export.missing_seconds = export
                    .missing_seconds
                    .saturating_sub(export_start.saturating_sub(start));
                sum = [sum[0].plus(import), sum[1].plus(export)];
            }
            sum
        });
        Ok(slots.collect())
    }

    /// One that is out of service is not asked, so what it held is missing.
    async fn ask_all(&self, meter: &str, holders: &[String], edges: &[u32]) -> Result<Vec<Answer>> {
        let mut answers = Vec::new();
        for (member, channel) in holders.iter().filter_map(|name| self.by_name.get(name)) {
            let channel = channel
                .get_or_try_init(|| self.connection.channel(member))
                .await?;
            answers.push(ask(channel.clone(), meter, edges).await?);
        }
        Ok(answers)
    }
}

/// Whether several providers know some of a piece, and the last of them has not measured it all.
fn is_shared(answers: &[Answer], index: usize, seconds: u32) -> bool {
    (0..QUANTITIES.len()).any(|quantity| {
        let figures = answers.iter().map(|answer| answer.pieces[index][quantity]);
        let mut known = figures.filter(|figure| figure.missing_seconds < seconds.into());
        known.next_back().is_some_and(|last| last.doubt() != (0, 0)) && known.next().is_some()
    })
}

async fn ask(provider: Channel, meter: &str, edges: &[u32]) -> Result<Answer> {
    let [start, cuts @ .., end] = edges else {
        anyhow::bail!("there is no time to bill")
    };
    let request = StreamUsageRequest {
        meters: vec![meter.to_owned()],
        allow_unknown: true,
        range: Some(TimeRange {
            start: time::timestamp(*start),
            end: time::timestamp(*end),
        }),
        cuts: cuts.to_vec(),
        quantities: QUANTITIES.map(Into::into).to_vec(),
        ..Default::default()
    };
    let mut messages = UsageServiceClient::new(provider)
        .stream_usage(request)
        .await?
        .into_inner();
    let mut answer = Answer {
        pieces: Vec::new(),
        export_start: None,
    };
    let mut lengths = edges.windows(2).map(|piece| piece[1] - piece[0]);
    let misfit = "the provider's answer is not for the times that were asked for";
    while let Some(message) = messages.message().await? {
        let [import, export] = QUANTITIES.map(|wanted| {
            message
                .usage
                .iter()
                .find(|usage| usage.quantity() == wanted)
        });
        answer.export_start =
            export.map(|usage| usage.first_start.as_ref().map_or(0, time::seconds));
        for (index, seconds) in message.seconds.iter().enumerate() {
            ensure!(lengths.next() == Some(*seconds), misfit);
            let [import, export] = [import, export].map(|usage| match usage {
                None => Some(Figure::missing(*seconds)),
                Some(usage) => Some(Figure {
                    energy: *usage.values.get(index)?,
                    estimated_energy: *usage.estimated_values.get(index)?,
                    estimated_seconds: *usage.estimated_seconds.get(index)?,
                    missing_seconds: *usage.missing_seconds.get(index)?,
                }),
            });
            answer
                .pieces
                .push([import.context(misfit)?, export.context(misfit)?]);
        }
    }
    ensure!(lengths.next().is_none(), misfit);
    Ok(answer)
}

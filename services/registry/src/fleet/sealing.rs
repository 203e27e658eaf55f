//! The part of a meter's record that says whether it seals, and in which series.

use gridseal_api::time;
use gridseal_api::v1::{Role, Series, SeriesCount};
use gridseal_protocol::seal::series_bits;

/// Past it, the oldest lapses early. They must all fit a profile.
const MAX_SERIES: usize = 16;
/// A backlog at a station may be sealed under a certificate from before a renewal or a replacement.
const MAX_CERTIFICATES: usize = 4;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Sealing {
    /// Oldest first. Only the last can be one that has not ended.
    #[prost(message, repeated, tag = "1")]
    pub(crate) series: Vec<Series>,
    /// As in the meter's directory entry.
    #[prost(uint64, optional, tag = "2")]
    pub(crate) unsealed_before: Option<u64>,
}

impl Sealing {
    pub(crate) fn present(&self) -> Option<&Series> {
        self.series.last().filter(|series| !series.has_ended())
    }

    /// Begins a series whose id is above `floor`, in place of any present one.
    pub(super) fn begin(&mut self, mut series: Series, floor: u64) {
        let now = time::now();
        self.end(false);
        let previous = self.series.last().map_or(0, |last| last.id).max(floor);
        self.series.retain(|series| series.is_live(now));
        let excess = self.series.len().saturating_sub(MAX_SERIES - 1);
        self.series.drain(..excess);
        // It follows the clock, so that a restored registry does not use one again.
        series.id = previous.saturating_add(1).max(now);
        while (self.series.iter()).any(|live| series_bits(live.id) == series_bits(series.id)) {
            series.id += 1;
        }
        self.series.push(series);
    }

    pub(super) fn end(&mut self, changed_provider: bool) {
        if let Some(present) = self.series.last_mut().filter(|last| !last.has_ended()) {
            (present.ended_at, present.changed_provider) = (time::now(), changed_provider);
        }
    }

    /// The meter knows that its ended series have ended.
    pub(super) fn let_lapse_at(&mut self, valid_until: u64) {
        for series in &mut self.series {
            if series.has_ended() && series.valid_until == 0 {
                series.valid_until = valid_until;
            }
        }
    }

    /// Former providers get it too, since the meter seals under its newest certificate alone.
    pub(super) fn add_certificate(&mut self, certificate: &[u8]) {
        for Series { certificates, .. } in &mut self.series {
            if !certificates.iter().any(|held| held == certificate) {
                certificates.push(certificate.to_vec());
                certificates.drain(..certificates.len().saturating_sub(MAX_CERTIFICATES));
            }
        }
    }

    /// A request can be replayed, so a count only rises.
    pub(crate) fn note_counts(&mut self, counts: &[SeriesCount]) {
        for series in self.series.iter_mut().filter(|series| series.has_ended()) {
            let count = counts.iter().find(|count| count.series == series.id);
            series.reported_items = series.reported_items.max(count.map(|count| count.items));
        }
    }

    /// What the service `viewer` may know of the series.
    pub(super) fn series_for(&self, role: Role, viewer: &str) -> Vec<Series> {
        let shown = |series: &Series| match role {
            Role::Provider => (series.provider == viewer).then(|| series.clone()),
            Role::Aggregator => Some(Series {
                certificates: Vec::new(),
                ..series.clone()
            }),
            _ => None,
        };
        self.series.iter().filter_map(shown).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn ids_rise_and_live_series_never_show_the_same_bits() {
        let (mut sealing, mut last) = (Sealing::default(), 0);
        for _ in 0..40 {
            // Each would get the bits of the one before.
            sealing.begin(Series::default(), last + 63);
            let id = sealing.present().unwrap().id;
            assert!(id > last + 63 && id >= time::now() - 1);
            let bits = sealing.series.iter().map(|series| series_bits(series.id));
            assert_eq!(BTreeSet::from_iter(bits).len(), sealing.series.len());
            last = id;
        }
        assert_eq!(sealing.series.len(), MAX_SERIES);
    }
}

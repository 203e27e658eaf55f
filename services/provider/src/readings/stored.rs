//! A reading as the provider keeps it, and the rules that compare two. `docs/readings.md` states them.

use gridseal_api::v1::{self, LeftOut};
use gridseal_protocol::reading::{Origin, Quality, Reading};

/// The start of 2001. A clock that was never set counts from 1970, 1980 or 2000.
const EARLIEST: u32 = 978_307_200;
/// How far ahead of its receipt a reading may be dated.
pub(super) const MAX_AHEAD: u64 = 3600;

/// Names a sealed item. Those that a meter made later are greater, and the default stands for none.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct ItemId {
    #[prost(uint64, tag = "1")]
    pub(crate) series: u64,
    #[prost(uint32, tag = "2")]
    pub(crate) number: u32,
}

impl ItemId {
    /// For an unsealed reading that came after its meter had begun to seal. A station may have made it up.
    pub(crate) const UNVOUCHED: Self = Self {
        series: 0,
        number: 1,
    };
}

/// How a payload reached the provider.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Source {
    pub(crate) enrolment: u32,
    pub(crate) received_at: u64,
    pub(crate) item: ItemId,
    /// Its readings may fill empty places, and replace nothing.
    pub(crate) only_fills: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stored {
    /// `restarted` is the provider's own finding about this reading and the stored one before it.
    pub(crate) reading: Reading,
    /// When a station first received this value, or the provider if it was sealed.
    pub(crate) received_at: u64,
    /// When one received the copy that stands.
    pub(super) confirmed_at: u64,
    /// As in the meter's directory entry.
    pub(super) enrolment: u32,
    /// The earliest under which any value came for this time. A later enrolment may have loaded
    /// the earlier one's file again, or measured for itself, so such a time belongs to neither.
    pub(super) first_enrolment: u32,
    /// 0 if the meter did not say.
    pub(super) equipment: u32,
    /// 0 if the source has none.
    pub(super) version: u32,
    /// That in which the copy that stands was sealed.
    pub(super) item: ItemId,
    /// For a sealed value without a version, when the meter loaded it from a file; otherwise 0.
    pub(super) loaded: u32,
    /// Some copy came marked as `restarted`.
    pub(super) announced_restart: bool,
    /// Set only in the live stream, since a voided reading leaves its storage.
    pub(super) is_voided: bool,
}

/// A reading on its way into storage.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    pub(super) stored: Stored,
    /// When the meter loaded it from a file, if it says so.
    pub(super) loaded: Option<u32>,
    /// As in its [`Source`].
    pub(super) only_fills: bool,
}

impl Arrival {
    pub(crate) fn new(reading: Reading, origin: Origin, source: Source) -> Self {
        Self {
            stored: Stored {
                enrolment: source.enrolment,
                first_enrolment: source.enrolment,
                equipment: origin.equipment.map_or(0, |id| id.0.get()),
                version: origin.version.unwrap_or(0),
                item: source.item,
                loaded: origin
                    .loaded
                    .filter(|_| source.item.series != 0 && origin.version.is_none())
                    .unwrap_or(0),
                ..Stored::new(reading, source.received_at)
            },
            loaded: origin.loaded,
            only_fills: source.only_fills,
        }
    }

    /// Whether it was on its way already at the time `moment`, when the provider knew of the items
    /// below each of `unseen`.
    pub(super) fn set_out_by(&self, moment: u64, unseen: &[ItemId]) -> bool {
        let ItemId { series, number } = self.stored.item;
        self.stored.confirmed_at <= moment
            || self.loaded.is_some_and(|time| u64::from(time) <= moment)
            || unseen
                .iter()
                .any(|first| first.series == series && number < first.number)
    }

    /// Whether it may take the place of `held` at all.
    pub(super) fn may_replace(&self, held: &Stored) -> bool {
        !self.only_fills && (!self.stored.is_unvouched() || held.is_unvouched())
    }

    /// Whether it takes the place of `held`, which has its channel and time and arrived before it.
    pub(super) fn replaces(&self, held: &Stored) -> bool {
        let new = &self.stored;
        let (ours, theirs) = if new.is_sealed() && held.is_unvouched() {
            return new.grade() >= held.grade();
        } else if new.is_sealed() && held.is_sealed() {
            // A station chooses when sealed items arrive, and sets the meter's clock. So the order
            // is that of their numbers, and a time counts only against a version.
            let has_version = new.version != 0 || held.version != 0;
            let made_at = |it: &Stored| {
                if has_version {
                    it.loaded.max(it.reading.time)
                } else {
                    0
                }
            };
            let is_later = new.item >= held.item;
            (
                new.standing(made_at(new).into(), is_later.into()),
                held.standing(made_at(held).into(), (!is_later).into()),
            )
        } else {
            let by_receipt =
                |it: &Stored| it.standing(it.confirmed_at as i64, it.confirmed_at as i64);
            (by_receipt(new), by_receipt(held))
        };
        ours > theirs || (ours == theirs && new.reading.quality != Quality::ClockSuspect)
    }
}

impl From<Stored> for Arrival {
    fn from(stored: Stored) -> Self {
        Self {
            stored,
            loaded: None,
            only_fills: false,
        }
    }
}

impl Stored {
    pub(crate) fn new(reading: Reading, received_at: u64) -> Self {
        Self {
            reading,
            received_at,
            confirmed_at: received_at,
            enrolment: 0,
            first_enrolment: 0,
            equipment: 0,
            version: 0,
            item: ItemId::default(),
            loaded: 0,
            announced_restart: reading.restarted,
            is_voided: false,
        }
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.item.series != 0
    }

    pub(super) fn is_unvouched(&self) -> bool {
        self.item == ItemId::UNVOUCHED
    }

    /// Why it is in no sum. Time alone does not change the answer.
    pub(crate) fn left_out(&self) -> Option<LeftOut> {
        if self.is_voided {
            Some(LeftOut::Voided)
        } else if self.reading.time < EARLIEST {
            Some(LeftOut::TooOld)
        } else if u64::from(self.reading.time) > self.confirmed_at + MAX_AHEAD {
            Some(LeftOut::Future)
        } else {
            None
        }
    }

    pub(crate) fn message(&self) -> v1::Reading {
        v1::Reading {
            left_out: self.left_out().unwrap_or_default().into(),
            sealed: self.is_sealed(),
            ..v1::Reading::new(&self.reading, self.received_at)
        }
    }

    pub(super) fn has_value_of(&self, other: &Self) -> bool {
        let value = |reading: Reading| (reading.seconds, reading.value, reading.quality);
        value(self.reading) == value(other.reading)
    }

    /// Whether it counts, and how good its kind of value is.
    fn grade(&self) -> (bool, u8) {
        let kind = match self.reading.quality {
            Quality::ClockSuspect => 0,
            Quality::Null => 1,
            Quality::Estimated => 2,
            Quality::Substituted | Quality::Final | Quality::Actual => 3,
        };
        (self.left_out().is_none(), kind)
    }

    /// One order over all values, so that the order of their arrival cannot matter. A measurement
    /// without a version is as new as `made_at`, and `turn` rises from one value to the next.
    fn standing(&self, made_at: i64, turn: i64) -> impl Ord + use<> {
        let version = i64::from(self.version);
        let rank = match self.reading.quality {
            Quality::ClockSuspect => (0, 0, -turn),
            Quality::Null | Quality::Estimated | Quality::Substituted => (version, 0, turn),
            Quality::Final => (version, 1, turn),
            Quality::Actual if version == 0 => (made_at, 2, turn),
            Quality::Actual => (version, 2, turn),
        };
        (self.grade(), rank)
    }

    /// Whether this register goes on from `before`. `announced` says whether the meter has
    /// announced a restart between them.
    pub(super) fn continues(&self, before: &Self, announced: bool) -> bool {
        if self.equipment != 0 && before.equipment != 0 {
            self.equipment == before.equipment
        } else {
            let enrolments = |stored: &Self| (stored.first_enrolment, stored.enrolment);
            enrolments(self) == enrolments(before) && !announced
        }
    }
}

//! Time-of-use bands: which of them holds at a time on the wall clock.

use std::ops::RangeInclusive;

use jiff::civil::{Date, DateTime, date};

use crate::{Rate, Result, refuse};

const WEEKDAYS: [&str; 7] = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
];
const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
const QUARTERS: usize = 96;
/// Any year that has every date.
const LEAP_YEAR: i16 = 2024;

/// Some places on a circle, such as the days of a week.
#[derive(Debug)]
pub(crate) struct Set(Vec<bool>);

impl Set {
    /// Reads `a-b, c`, where `places` says which places a range's two ends take in. No text is all of them.
    fn parse(
        text: Option<&str>,
        size: usize,
        places: impl Fn(&str, &str) -> Option<(usize, usize)>,
    ) -> Option<Self> {
        let mut set = vec![text.is_none(); size];
        for range in text.into_iter().flat_map(|text| text.split(',')) {
            let (from, to) = range.split_once(['-', '–']).unwrap_or((range, range));
            let (first, last) = places(from.trim(), to.trim())?;
            let last = if last < first { last + size } else { last };
            (first..=last).for_each(|place| set[place % size] = true);
        }
        Some(Self(set))
    }

    /// Reads `mon-fri, sun`.
    pub(crate) fn of_days(text: Option<&str>) -> Option<Self> {
        Self::parse(text, WEEKDAYS.len(), |from, to| {
            position(&WEEKDAYS, from).zip(position(&WEEKDAYS, to))
        })
    }

    /// Reads `07:00-09:30, 23:00-01:00`.
    pub(crate) fn of_hours(text: Option<&str>) -> Option<Self> {
        Self::parse(text, QUARTERS, |from, to| {
            let (from, to) = (quarter(from)?, quarter(to)?);
            (from != to && from < QUARTERS).then_some((from, (to + QUARTERS - 1) % QUARTERS))
        })
    }

    /// Reads `nov-feb, 15 jun-15 sep`.
    pub(crate) fn of_season(text: Option<&str>) -> Option<Self> {
        Self::parse(text, 366, |from, to| {
            Some((*days_of(from)?.start(), *days_of(to)?.end()))
        })
    }
}

/// Of a name, or its first three letters, in any case.
fn position(names: &[&str], text: &str) -> Option<usize> {
    let is_it =
        |name: &&str| name.eq_ignore_ascii_case(text) || name[..3].eq_ignore_ascii_case(text);
    names.iter().position(is_it)
}

/// How many quarter-hours of a day have passed at `HH:MM`.
fn quarter(text: &str) -> Option<usize> {
    let (hour, minute) = text.split_once(':')?;
    let quarter = ["00", "15", "30", "45"]
        .iter()
        .position(|mark| *mark == minute)?;
    Some(usize::from(hour.parse::<u8>().ok()?) * 4 + quarter).filter(|passed| *passed <= QUARTERS)
}

/// The places in the year of `jun` or `15 jun`.
fn days_of(text: &str) -> Option<RangeInclusive<usize>> {
    let (day, month) = text
        .split_once(' ')
        .map_or((None, text), |(day, month)| (Some(day), month.trim()));
    let first = date(LEAP_YEAR, position(&MONTHS, month)? as i8 + 1, 1);
    let (first, last) = match day {
        Some(day) => {
            let day = Date::new(LEAP_YEAR, first.month(), day.parse().ok()?).ok()?;
            (day, day)
        }
        None => (first, first.last_of_month()),
    };
    Some(place_in_year(first)..=place_in_year(last))
}

fn place_in_year(day: Date) -> usize {
    date(LEAP_YEAR, day.month(), day.day()).day_of_year() as usize - 1
}

#[derive(Debug)]
pub(crate) struct Band {
    /// What a message calls it.
    pub(crate) label: String,
    pub(crate) rate: Rate,
    pub(crate) season: Set,
    pub(crate) days: Set,
    pub(crate) hours: Set,
}

/// Bands that leave no hole and do not overlap.
#[derive(Debug)]
pub(crate) struct Bands {
    rates: Vec<Rate>,
    /// For each date, weekday and quarter-hour, its place in `rates`.
    calendar: Vec<u8>,
}

impl Bands {
    pub(crate) const MAX: usize = 64;

    /// `otherwise` holds where no band does.
    pub(crate) fn new(bands: &[Band], otherwise: Option<Rate>) -> Result<Self> {
        let mut calendar = Vec::new();
        for day in date(LEAP_YEAR, 1, 1)
            .series(jiff::Span::new().days(1))
            .take(366)
        {
            let in_year = place_in_year(day);
            for (weekday, weekday_name) in WEEKDAYS.iter().enumerate() {
                let applies =
                    |(_, band): &(u8, &Band)| band.season.0[in_year] && band.days.0[weekday];
                let today: Vec<_> = (0..).zip(bands).filter(applies).collect();
                for quarter in 0..QUARTERS {
                    let when = || {
                        let (hour, minute) = (quarter / 4, quarter % 4 * 15);
                        format!(
                            "{hour:02}:{minute:02} on a {weekday_name} (first on {})",
                            day.strftime("%-d %B")
                        )
                    };
                    let mut holding = today.iter().filter(|(_, band)| band.hours.0[quarter]);
                    calendar.push(match (holding.next(), holding.next()) {
                        (Some((index, _)), None) => *index,
                        (None, _) if otherwise.is_some() => bands.len() as u8,
                        (None, _) => refuse!("no band holds at {}; widen one, or give a `price` for all other times above the first band", when()),
                        (Some((_, one)), Some((_, other))) => refuse!("{} and {} overlap at {}", one.label, other.label, when()),
                    });
                }
            }
        }
        Ok(Self {
            rates: bands
                .iter()
                .map(|band| band.rate)
                .chain(otherwise)
                .collect(),
            calendar,
        })
    }

    pub(crate) fn rate_at(&self, wall: DateTime) -> Rate {
        let day = place_in_year(wall.date()) * WEEKDAYS.len()
            + wall.weekday().to_monday_zero_offset() as usize;
        let quarter = wall.hour() as usize * 4 + wall.minute() as usize / 15;
        self.rates[usize::from(self.calendar[day * QUARTERS + quarter])]
    }
}

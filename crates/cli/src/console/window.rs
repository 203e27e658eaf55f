//! The day, week or month that a page shows, and the controls that choose it.

use std::ops::Range;

use anyhow::{Context, Result};
use gridseal_api::v1::StreamUsageRequest;
use gridseal_api::{names, time};
use gridseal_formats::series::{Calendar, Period, Periods};
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan, ZonedDateTime};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::link;
use super::text;
use crate::usage;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum View {
    Day,
    Week,
    Month,
}

/// What an address says of the window.
#[derive(Deserialize)]
pub(super) struct When {
    pub(super) view: Option<View>,
    date: Option<String>,
}

impl When {
    pub(super) fn date(&self) -> Result<Option<Date>> {
        let date = self.date.as_deref().filter(|date| !date.is_empty());
        date.map(|date| {
            date.parse()
                .ok()
                .with_context(|| format!("{} is not a date such as 2026-01-31", names::quote(date)))
        })
        .transpose()
    }

    /// By default, the `view` around the Unix time `moment`.
    pub(super) fn window(&self, view: View, moment: u64, zone: &TimeZone) -> Result<Window> {
        let date = match self.date()? {
            Some(date) => date,
            None => (zone.to_datetime(Timestamp::from_second(moment.try_into()?)?)).date(),
        };
        Window::around(date, self.view.unwrap_or(view), zone)
    }
}

#[derive(Clone)]
pub(super) struct Window {
    pub(super) view: View,
    /// The day that was chosen, which stays when the view changes.
    date: Date,
    start: ZonedDateTime,
    end: ZonedDateTime,
}

impl Window {
    pub(super) fn around(date: Date, view: View, zone: &TimeZone) -> Result<Self> {
        let (first, length) = match view {
            View::Day => (date, 1.day()),
            View::Week => (
                date.checked_sub(i64::from(date.weekday().to_monday_zero_offset()).days())?,
                1.week(),
            ),
            View::Month => (date.first_of_month(), 1.month()),
        };
        let midnight = |date: Date| zone.to_zoned_datetime(date.to_datetime(Time::midnight()));
        Ok(Self {
            view,
            date,
            start: midnight(first)?,
            end: midnight(first.checked_add(length)?)?,
        })
    }

    pub(super) fn title(&self) -> String {
        let format = match self.view {
            View::Day => "%A %-d %B %Y",
            View::Week => "Week of %-d %B %Y",
            View::Month => "%B %Y",
        };
        self.start.strftime(format).to_string()
    }

    /// "day", "week" or "month".
    pub(super) fn noun(&self) -> String {
        names::of_variant(self.view)
    }

    pub(super) fn zone(&self) -> &TimeZone {
        self.start.time_zone()
    }

    pub(super) fn times(&self) -> Range<u32> {
        let unix =
            |time: &ZonedDateTime| time.timestamp().as_second().clamp(0, u32::MAX.into()) as u32;
        unix(&self.start)..unix(&self.end)
    }

    pub(super) fn has_ended(&self) -> bool {
        u64::from(self.times().end) <= time::now()
    }

    /// The steps of its chart. `of_a_day` is the step if it is a day.
    pub(super) fn calendar(&self, of_a_day: Period) -> Calendar {
        let period = match self.view {
            View::Day => of_a_day,
            View::Week => Period::Hour,
            View::Month => Period::Day,
        };
        Calendar::new(period, self.zone().clone())
    }

    /// A request for the use in each step, or with none in the whole window.
    pub(super) fn request(&self, steps: Option<Calendar>) -> StreamUsageRequest {
        let times = self.times();
        // The steps are sent as times, since this machine's zone may have no name.
        let mut steps = Periods::new(times.clone(), steps);
        StreamUsageRequest {
            range: usage::range(&times),
            cuts: (steps.starting_at(times.start).map(|step| step.end)).collect(),
            ..Default::default()
        }
    }

    /// The address of this window on `page`. `subject` is the rest of the query.
    pub(super) fn link(&self, page: &str, subject: &[(&str, &str)]) -> String {
        link_to(page, subject, self.view, self.date)
    }

    /// What keeps the window when a form is sent.
    pub(super) fn hidden_fields(&self) -> Markup {
        html! {
            input type="hidden" name="view" value=(self.noun());
            input type="hidden" name="date" value=(self.date);
        }
    }

    pub(super) fn toolbar(&self, page: &str, subject: &[(&str, &str)]) -> Result<Markup> {
        let at = |view, date| link_to(page, subject, view, date);
        Ok(html! {
            .toolbar {
                nav.switch aria-label="Period" {
                    @for view in [View::Day, View::Week, View::Month] {
                        a href=(at(view, self.date)) aria-current=[(view == self.view).then_some("true")] { (text::words(view)) }
                    }
                }
                nav.stepper aria-label="Dates" {
                    a.button rel="prev" aria-label="Earlier" href=(at(self.view, self.start.date().yesterday()?)) { "‹" }
                    strong { (self.title()) }
                    a.button rel="next" aria-label="Later" href=(at(self.view, self.end.date())) { "›" }
                }
                form action=(page) {
                    @for (name, value) in subject { input type="hidden" name=(name) value=(value); }
                    input type="hidden" name="view" value=(self.noun());
                    input type="date" name="date" value=(self.date) aria-label="Date";
                    button { "Go" }
                }
            }
        })
    }

    pub(super) fn zone_note(&self) -> String {
        let zone = self.zone().iana_name().unwrap_or("local time");
        format!("Times are in {zone}.")
    }
}

fn link_to(page: &str, subject: &[(&str, &str)], view: View, date: Date) -> String {
    let (view, date) = (names::of_variant(view), date.to_string());
    link(
        page,
        &[subject, &[("view", view.as_str()), ("date", date.as_str())]].concat(),
    )
}

//! Use as bars, with export below the line. Widths are percentages, so it fits any screen.

use anyhow::Result;
use gridseal_api::{names, time};
use gridseal_protocol::reading::Quantity;
use jiff::Timestamp;
use jiff::civil::DateTime;
use maud::{Markup, html};

use super::layout::table;
use super::text;
use super::window::{View, Window};
use crate::commands::totals::Balance;
use crate::usage::{Amount, Row};

/// In pixels.
const PLOT_HEIGHT: f64 = 240.0;
const AXIS_HEIGHT: f64 = 30.0;

/// One step of a window.
pub(super) struct Bar {
    /// Without the quantities of which nothing is known, which is not the same as zero.
    pub(super) row: Row,
    is_incomplete: bool,
    /// For a feeder with a head meter.
    pub(super) balance: Option<Balance>,
}

impl Bar {
    pub(super) fn of_meter(mut row: Row) -> Self {
        let seconds = row.times.len() as u64;
        // Solar panels may come years after the meter, so export can be absent from a whole bar.
        let lacks_import = row.amount(Quantity::Import).missing_seconds > 0;
        (row.amounts).retain(|_, amount| amount.missing_seconds < seconds || amount.value > 0);
        let mut bar = Self::new(row, None);
        bar.is_incomplete |= lacks_import && bar.has_data() && has_ended(&bar.row);
        bar
    }

    pub(super) fn of_sum(mut row: Row, balance: Option<Balance>) -> Self {
        if row.meters == 0 {
            row.amounts.clear();
        }
        Self::new(row, balance)
    }

    fn new(row: Row, balance: Option<Balance>) -> Self {
        let lacks_some = row.amounts.values().any(|it| it.missing_seconds > 0);
        Self {
            is_incomplete: lacks_some && has_ended(&row),
            row,
            balance,
        }
    }

    pub(super) fn has_data(&self) -> bool {
        !self.row.amounts.is_empty()
    }

    fn is_gap(&self) -> bool {
        !self.has_data() && has_ended(&self.row)
    }

    fn head(&self) -> Option<i128> {
        self.balance?.head
    }

    fn value(&self, quantity: Quantity) -> String {
        match self.row.amounts.get(&quantity) {
            None => "No data".into(),
            Some(amount) => {
                let value = text::amount(quantity, amount.value);
                estimate(quantity, amount).map_or(value.clone(), |part| format!("{value} ({part})"))
            }
        }
    }
}

fn has_ended(row: &Row) -> bool {
    u64::from(row.times.end) <= time::now()
}

fn estimate(quantity: Quantity, amount: &Amount) -> Option<String> {
    let part = text::amount(quantity, amount.estimated_value);
    (amount.estimated_value > 0).then(|| format!("{part} estimated"))
}

/// The entries of a list of totals.
pub(super) fn totals(whole: &Row, quantities: &[Quantity]) -> Markup {
    html! {
        @for quantity in quantities.iter().copied() {
            @if let Some(amount) = whole.amounts.get(&quantity) {
                @let name = names::of_variant(quantity);
                div {
                    dt { @if quantities.len() == 1 { "Used" } @else { (text::words(quantity)) } }
                    dd id=(name) { (text::amount(quantity, amount.value)) }
                    @if let Some(part) = estimate(quantity, amount) { dd.aside id={ (name) "-estimated" } { "of which " (part) } }
                }
            }
        }
    }
}

/// Values to pixels.
struct Scale {
    step: u64,
    steps_up: u64,
    steps_down: u64,
}

impl Scale {
    fn fitting(bars: &[Bar]) -> Self {
        let (mut up, mut down) = (1, 0);
        for bar in bars {
            let amounts = bar.row.amounts.iter();
            let values = amounts.map(|(quantity, it)| sign(*quantity) * i128::from(it.value));
            for value in values.chain(bar.head()) {
                let reach = if value < 0 { &mut down } else { &mut up };
                *reach = (value.unsigned_abs() as u64).max(*reach);
            }
        }
        let mut round_steps =
            (3..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
        let step = round_steps
            .find(|step| up.div_ceil(*step).saturating_add(down.div_ceil(*step)) <= 6)
            .unwrap_or(u64::MAX);
        Self {
            step,
            steps_up: up.div_ceil(step),
            steps_down: down.div_ceil(step),
        }
    }

    /// How far from the top `value` is.
    fn y(&self, value: i128) -> f64 {
        let steps = self.steps_up as f64 - value as f64 / self.step as f64;
        (steps * PLOT_HEIGHT / (self.steps_up + self.steps_down) as f64 * 100.0).round() / 100.0
    }

    /// The top and the height of what lies between two values.
    fn span(&self, from: i128, to: i128) -> (f64, f64) {
        let (top, bottom) = (self.y(from.max(to)), self.y(from.min(to)));
        (top, bottom - top)
    }

    /// The value at each line of the grid.
    fn lines(&self) -> impl Iterator<Item = i128> {
        let lines = -i128::from(self.steps_down)..=i128::from(self.steps_up);
        lines.map(|line| line * i128::from(self.step))
    }
}

fn sign(quantity: Quantity) -> i128 {
    if quantity == Quantity::Export { -1 } else { 1 }
}

/// Short enough for the margin, whatever the size of the fleet.
fn axis_label(value: i128) -> String {
    match value.unsigned_abs() as f64 / 1e6 {
        units if units >= 1e6 => format!("{}M", units / 1e6),
        units if units >= 1e4 => format!("{}k", units / 1e3),
        units => units.to_string(),
    }
}

pub(super) struct Chart<'a> {
    pub(super) window: &'a Window,
    pub(super) quantities: &'a [Quantity],
    pub(super) bars: &'a [Bar],
}

impl Chart<'_> {
    pub(super) fn draw(&self) -> Result<Markup> {
        let (bars, view) = (self.bars, self.window.view);
        let (scale, width) = (Scale::fitting(bars), 100.0 / bars.len() as f64);
        let percent = |bars: f64| format!("{:.3}%", bars * width);
        let mut starts = Vec::new();
        for bar in bars {
            let start = Timestamp::from_second(bar.row.times.start.into())?;
            starts.push(self.window.zone().to_datetime(start));
        }
        let is_known = |it: &Quantity| bars.iter().any(|bar| bar.row.amounts.contains_key(it));
        let quantities: Vec<_> = self.quantities.iter().copied().filter(is_known).collect();
        let is_estimated = |bar: &Bar| bar.row.amounts.values().any(|it| it.estimated_value > 0);
        Ok(html! {
            svg.chart width="100%" height=(PLOT_HEIGHT + AXIS_HEIGHT) role="img" aria-label={ "Use in " (self.window.title()) "; the table below has the values" } {
                defs { pattern #hatch width="7" height="7" patternUnits="userSpaceOnUse" patternTransform="rotate(45)" { line y2="7" {} } }
                @for value in scale.lines() {
                    @let y = scale.y(value);
                    line.grid.zero[value == 0] x2="100%" y1=(y) y2=(y) {}
                    text.value x="-8" y=(y + 4.0) { (axis_label(value)) }
                }
                @for (index, (bar, start)) in (0..).map(f64::from).zip(bars.iter().zip(&starts)) {
                    @let (left, whole) = (percent(index), percent(1.0));
                    g {
                        title { (label(view, start)) ": " (describe(bar, &quantities)) }
                        @if bar.is_gap() { rect.gap x=(left) width=(whole) height=(PLOT_HEIGHT) {} }
                        @for (quantity, amount) in &bar.row.amounts {
                            (column(&scale, *quantity, amount, &percent(index + 0.12), &percent(0.76)))
                        }
                        @if bar.is_incomplete { rect.partial x=(left) width=(whole) y=(PLOT_HEIGHT + 4.0) height="4" {} }
                        @if let Some(head) = bar.head() { rect.head x=(left) width=(whole) y=(scale.y(head) - 1.0) height="2" {} }
                    }
                    @if let Some((tick, offset)) = tick(view, start) {
                        text.tick x=(percent(index + offset)) y=(PLOT_HEIGHT + 24.0) { (tick) }
                    }
                }
            }
            ul.legend {
                @for quantity in &quantities { li class=(names::of_variant(quantity)) { (text::words(quantity)) ", " (text::unit(*quantity)) } }
                @if bars.iter().any(is_estimated) { li class={ "estimated " (names::of_variant(self.quantities[0])) } { "Estimated" } }
                @if bars.iter().any(|bar| bar.head().is_some()) { li.head { "Head meter, net" } }
                @if bars.iter().any(|bar| bar.is_incomplete) { li.partial { "Some data missing" } }
                @if bars.iter().any(Bar::is_gap) { li.gap { "No data" } }
            }
            details { summary { "Values" } (self.values(&quantities, &starts)) }
        })
    }

    fn values(&self, quantities: &[Quantity], starts: &[DateTime]) -> Markup {
        let is_sum = self.bars.iter().any(|bar| bar.row.meters > 0);
        let names: Vec<_> = quantities.iter().map(text::words).collect();
        let mut columns = vec!["From"];
        columns.extend(names.iter().map(String::as_str));
        columns.extend(is_sum.then_some("Meters"));
        if self.bars.iter().any(|bar| bar.balance.is_some()) {
            columns.extend(["Head meter, net", "Unaccounted", "Loss"]);
        }
        let row = |(bar, start): (&Bar, &DateTime)| {
            html! {
                td { (label(self.window.view, start)) @if bar.is_incomplete { " (some data missing)" } }
                @for quantity in quantities { td { (bar.value(*quantity)) } }
                @if is_sum { td { (text::count(bar.row.meters.into())) } }
                @if let Some(balance) = bar.balance {
                    @for energy in [balance.head, balance.unaccounted, balance.loss] { td { (text::net_energy(energy)) } }
                }
            }
        };
        table(
            &columns,
            self.bars.iter().zip(starts).map(row).collect(),
            "",
        )
    }
}

/// The measured part from the line, and the estimated part beyond it.
fn column(scale: &Scale, quantity: Quantity, amount: &Amount, x: &str, width: &str) -> Markup {
    let measured = amount.value.saturating_sub(amount.estimated_value);
    let [measured, all] = [measured, amount.value].map(|it| sign(quantity) * i128::from(it));
    let name = names::of_variant(quantity);
    html! {
        @if measured != all {
            @let (y, height) = scale.span(measured, all);
            rect class={ "estimated " (name) } x=(x) width=(width) y=(y) height=(height) {}
        }
        // A true zero is a sliver, so that it does not look like a gap.
        @let (y, height) = scale.span(0, measured);
        @let sliver = if quantity == Quantity::Export { 0.0 } else { (1.0 - height).max(0.0) };
        rect class=(name) x=(x) width=(width) y=(y - sliver) height=(height + sliver) {}
    }
}

fn label(view: View, start: &DateTime) -> String {
    let format = match view {
        View::Month => "%a %-d %b",
        _ => "%a %-d %b, %H:%M",
    };
    start.strftime(format).to_string()
}

fn describe(bar: &Bar, quantities: &[Quantity]) -> String {
    let part = |it: &Quantity| format!("{} {}", bar.value(*it), names::of_variant(it));
    let known = quantities
        .iter()
        .filter(|it| bar.row.amounts.contains_key(it));
    let mut parts: Vec<_> = known.map(part).collect();
    parts.extend((bar.row.meters > 0).then(|| text::counted(bar.row.meters.into(), "meter")));
    parts.extend((!bar.has_data()).then(|| "No data".to_owned()));
    parts.join(", ")
}

/// The text under the bar that begins at `start`, if it has one, and how far into the bar it is centred.
fn tick(view: View, start: &DateTime) -> Option<(String, f64)> {
    let (is_marked, format, offset) = match view {
        View::Day => (start.hour() % 4 == 0 && start.minute() == 0, "%H:%M", 0.0),
        View::Week => (start.hour() == 12, "%a", 0.0),
        View::Month => (start.day() == 1 || start.day() % 5 == 0, "%-d", 0.5),
    };
    is_marked.then(|| (start.strftime(format).to_string(), offset))
}

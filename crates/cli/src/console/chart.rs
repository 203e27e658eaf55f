//! Import above the line and export below it. Widths are percentages, so it fits any screen.

use gridseal_api::time;
use maud::{Markup, html};

use super::layout::table;
use super::text::energy;
use super::usage::{Bar, View, Window, unix};

/// In pixels.
const PLOT_HEIGHT: f64 = 240.0;
const AXIS_HEIGHT: f64 = 26.0;

/// Milliwatt-hours to pixels.
struct Scale {
    step: u64,
    steps_up: u64,
    steps_down: u64,
}

impl Scale {
    fn fitting(bars: &[Bar]) -> Self {
        let highest =
            |value: fn(&Bar) -> Option<u64>| bars.iter().filter_map(value).max().unwrap_or(0);
        let (up, down) = (highest(|bar| bar.import).max(1), highest(|bar| bar.export));
        let mut round_steps =
            (3..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
        let step = round_steps
            .find(|step| up.div_ceil(*step) + down.div_ceil(*step) <= 6)
            .unwrap_or(u64::MAX);
        Self {
            step,
            steps_up: up.div_ceil(step),
            steps_down: down.div_ceil(step),
        }
    }

    fn pixels(&self, value: u64) -> f64 {
        value as f64 / self.step as f64 * PLOT_HEIGHT / (self.steps_up + self.steps_down) as f64
    }
}

pub(super) fn draw(window: &Window, bars: &[Bar]) -> Markup {
    let (scale, width) = (Scale::fitting(bars), 100.0 / bars.len() as f64);
    let zero = scale.pixels(scale.step) * scale.steps_up as f64;
    let percent = |bars: f64| format!("{:.3}%", bars * width);
    html! {
        svg.chart width="100%" height=(PLOT_HEIGHT + AXIS_HEIGHT) role="img" aria-label={ "Energy in " (window.title()) "; the table below has the values" } {
            defs { pattern #hatch width="7" height="7" patternUnits="userSpaceOnUse" patternTransform="rotate(45)" { line y2="7" {} } }
            @for line in 0..=scale.steps_up + scale.steps_down {
                @let y = scale.pixels(scale.step) * line as f64;
                line.grid.zero[line == scale.steps_up] x2="100%" y1=(y) y2=(y) {}
                text.value x="-8" y=(y + 4.0) { (line.abs_diff(scale.steps_up) as f64 * scale.step as f64 / 1e6) }
            }
            @for (index, bar) in (0..).map(f64::from).zip(bars) {
                g.partial[is_partial(bar)] {
                    title { (label(window.view, bar)) ": " (describe(bar)) }
                    @if is_gap(bar) {
                        rect.gap x=(percent(index)) width=(percent(1.0)) height=(PLOT_HEIGHT) {}
                    } @else if bar.covered_seconds > 0 {
                        // A true zero is a sliver, so that it does not look like a gap.
                        @let (up, down) = (scale.pixels(bar.import.unwrap_or(0)).max(1.0), scale.pixels(bar.export.unwrap_or(0)));
                        rect.import x=(percent(index + 0.12)) width=(percent(0.76)) y=(zero - up) height=(up) {}
                        rect.export x=(percent(index + 0.12)) width=(percent(0.76)) y=(zero) height=(down) {}
                    }
                }
                @if let Some((tick, offset)) = tick(window.view, bar) {
                    text.tick x=(percent(index + offset)) y=(PLOT_HEIGHT + 19.0) { (tick) }
                }
            }
        }
        ul.legend {
            li.import { "Import, kWh" }
            li.export { "Export, kWh" }
            li.gap { "No data" }
            @if bars.iter().any(is_partial) { li.partial { "Some data missing" } }
        }
        details {
            summary { "Values" }
            (table(&["From", "Import", "Export"], bars.iter().map(|bar| row(window.view, bar)).collect(), ""))
        }
    }
}

fn has_ended(bar: &Bar) -> bool {
    u64::from(unix(&bar.start)) + u64::from(bar.seconds) <= time::now()
}

fn is_gap(bar: &Bar) -> bool {
    bar.covered_seconds == 0 && has_ended(bar)
}

fn is_partial(bar: &Bar) -> bool {
    (1..bar.seconds).contains(&bar.covered_seconds) && has_ended(bar)
}

fn label(view: View, bar: &Bar) -> String {
    bar.start
        .strftime(if view == View::Month {
            "%a %-d %b"
        } else {
            "%a %-d %b, %H:%M"
        })
        .to_string()
}

fn describe(bar: &Bar) -> String {
    format!("{} in, {} out", energy(bar.import), energy(bar.export))
}

/// The text under this bar, if it has one, and how far into the bar it is centred.
fn tick(view: View, bar: &Bar) -> Option<(String, f64)> {
    let start = &bar.start;
    let (is_marked, format, offset) = match view {
        View::Day => (start.hour() % 4 == 0 && start.minute() == 0, "%H:%M", 0.0),
        View::Week => (start.hour() == 12, "%a", 0.0),
        View::Month => (start.day() == 1 || start.day() % 5 == 0, "%-d", 0.5),
    };
    is_marked.then(|| (start.strftime(format).to_string(), offset))
}

fn row(view: View, bar: &Bar) -> Markup {
    html! {
        td { (label(view, bar)) @if is_partial(bar) { " (some data missing)" } }
        td { (energy(bar.import)) }
        td { (energy(bar.export)) }
    }
}

//! A day, week or month of one meter: its electricity, gas, water and registers.

use anyhow::Result;
use gridseal_api::v1::{Meter, StreamUsageRequest};
use gridseal_formats::series::Period;
use gridseal_protocol::reading::Quantity;
use maud::{Markup, html};
use tonic::transport::Channel;

use super::chart::{self, Bar, Chart};
use super::layout::{self, card, link};
use super::window::{View, When, Window};
use super::{Console, registers};
use crate::commands::totals::ENERGY;
use crate::customers::{self, Customer};
use crate::usage::{self, Row};

/// With the step of a day's chart. Most gas and water meters are read no more than hourly.
const CHARTS: [(&str, &[Quantity], Period); 3] = [
    ("Electricity", &ENERGY, Period::HalfHour),
    ("Gas", &[Quantity::Gas], Period::Hour),
    ("Water", &[Quantity::Water], Period::Hour),
];

pub(super) async fn cards(
    console: &Console,
    provider: &Channel,
    name: &str,
    meter: &Meter,
    when: &When,
) -> Result<Markup> {
    let customer = Customer::named(name.to_owned(), provider.clone());
    // Any range will do for learning when the readings begin and end.
    let request = StreamUsageRequest {
        range: usage::range(&(1..2)),
        ..Default::default()
    };
    let mut probe = customer.usage(request).await?;
    probe.next().await?;
    let extents = probe.extents;
    let Some(end) = extents.values().map(|extent| extent.end).max() else {
        let none = html! { p.empty { "Its provider has no readings of this meter yet." } };
        return Ok(html! { (earlier_use(meter, None)) (card("Electricity", Ok(none))) });
    };
    let window = when.window(View::Week, end.saturating_sub(1).into(), &console.zone)?;
    // Asked for in one piece, since less of a long period is estimated than of its steps.
    let mut whole = customer.usage(window.request(None)).await?;
    let whole = whole.next().await?.unwrap_or_default();

    let mut charts = Vec::new();
    for (title, quantities, step) in CHARTS {
        if quantities.iter().any(|it| extents.contains_key(it)) {
            let chart = draw(&customer, &window, &whole, quantities, step).await;
            charts.push(card(title, chart));
        }
    }
    let registers = registers::last_in(&window, provider, name, &extents).await;
    let subject = [("name", name)];
    Ok(html! {
        (window.toolbar("meter", &subject)?)
        (earlier_use(meter, Some(window.times().start)))
        @for chart in charts { (chart) }
        @if let Some(registers) = registers.transpose() { (card("Registers", registers)) }
        p.note.between {
            (window.zone_note()) " Download as CSV: "
            a download href=(window.link("readings.csv", &subject)) { "this " (window.noun()) }
            " or " a download href=(link("readings.csv", &subject)) { "all readings" } "."
        }
    })
}

fn earlier_use(meter: &Meter, from: Option<u32>) -> Markup {
    html! {
        @for former in customers::former_providers(meter, from) {
            (layout::problem("Earlier use is not shown.", &format!("it is at the meter’s former provider, {former}.")))
        }
    }
}

async fn draw(
    customer: &Customer,
    window: &Window,
    whole: &Row,
    quantities: &[Quantity],
    step: Period,
) -> Result<Markup> {
    let mut request = window.request(Some(window.calendar(step)));
    request.quantities = quantities.iter().map(|it| *it as i32 + 1).collect();
    let (mut rows, mut bars) = (customer.usage(request).await?, Vec::new());
    while let Some(row) = rows.next().await? {
        bars.push(Bar::of_meter(row));
    }
    let whole = Bar::of_meter(whole.clone());
    let is_shared_out = quantities.iter().any(|it| {
        let estimates = bars.iter().map(|bar| bar.row.amount(*it).estimated_value);
        estimates.fold(0, u64::saturating_add) > whole.row.amount(*it).estimated_value
    });
    let chart = Chart {
        window,
        quantities,
        bars: &bars,
    };
    Ok(html! {
        @if bars.iter().any(Bar::has_data) {
            dl.totals { (chart::totals(&whole.row, quantities)) }
            (chart.draw()?)
            @if is_shared_out { p.note { "A reading that spans several bars is an estimate in each, but measured in the total." } }
        } @else {
            p.empty { "No use is known in this " (window.noun()) "." }
        }
    })
}

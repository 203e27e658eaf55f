//! Known readings, written in random layouts: the reader gives the truth or refuses, and the
//! flags that describe the layout then give the truth.

use gridseal_formats::{DateOrder, DecimalMark, Error, ReadOptions, Values, parse_zone};
use gridseal_protocol::reading::Quantity::{self, Export, Import};
use jiff::Timestamp;
use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::support::*;

const CASES: u32 = 400;
const ZONE: &str = "Europe/Paris";

/// A quantity, its start and length in seconds, and its value in Wh.
type Truth = (Quantity, u32, u32, u64);

struct Dice(TestRng);

impl Dice {
    fn below(&mut self, bound: u32) -> u32 {
        self.0.next_u32() % bound
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.below(count) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u32) as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Times {
    Start,
    End,
    Both,
    /// Starts, under a header that does not say so.
    Plain,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Amounts {
    Energy,
    Power,
    Register,
}

#[derive(Debug)]
struct Layout {
    times: Times,
    amounts: Amounts,
    date_format: (&'static str, Option<DateOrder>),
    has_clock_column: bool,
    mark: DecimalMark,
    /// A header, and the labels of import and of export.
    labels: Option<(&'static str, [&'static str; 2])>,
    /// The header of another date, and the first row in which it differs from the reading's.
    other_date: Option<(&'static str, usize)>,
    is_interleaved: bool,
    is_newest_first: bool,
}

impl Layout {
    fn random(dice: &mut Dice, rows: usize) -> Self {
        let names = [
            ["Consumption", "Generation"],
            ["E1", "B1"],
            ["Import", "xq"],
            ["k1", "k2"],
        ];
        let labels = (dice.pick(&["Type", "Code"]), dice.pick(&names));
        let other_date = (
            dice.pick(&["Revision date", "Statement date"]),
            dice.pick(&[0, rows - 1]),
        );
        Self {
            times: dice.pick(&[Times::Start, Times::End, Times::Both, Times::Plain]),
            amounts: dice.pick(&[
                Amounts::Energy,
                Amounts::Energy,
                Amounts::Power,
                Amounts::Register,
            ]),
            date_format: dice.pick(&[
                ("%Y-%m-%d", None),
                ("%d-%b-%Y", None),
                ("%d.%m.%Y", Some(DateOrder::Dmy)),
                ("%d/%m/%Y", Some(DateOrder::Dmy)),
                ("%m/%d/%Y", Some(DateOrder::Mdy)),
            ]),
            has_clock_column: dice.one_in(2),
            mark: dice.pick(&[DecimalMark::Point, DecimalMark::Comma]),
            labels: dice.one_in(2).then_some(labels),
            other_date: dice.one_in(3).then_some(other_date),
            is_interleaved: dice.one_in(2),
            is_newest_first: dice.one_in(4),
        }
    }

    fn time_names(&self) -> Vec<String> {
        let edges: &[&str] = match self.times {
            Times::Start => &["Start "],
            Times::End => &["End "],
            Times::Both => &["Start ", "End "],
            Times::Plain => &[""],
        };
        let parts = &["date", "time"][usize::from(!self.has_clock_column)..];
        let names = |edge| parts.iter().map(move |part| format!("{edge}{part}"));
        edges.iter().flat_map(names).collect()
    }

    fn write(&self, truth: &[Truth]) -> String {
        let zone = parse_zone(ZONE).unwrap();
        let show = |time: u32, format: &str| {
            let time = Timestamp::from_second(time.into()).unwrap();
            zone.to_datetime(time).strftime(format).to_string()
        };
        let (date, gap) = (
            self.date_format.0,
            if self.has_clock_column { ';' } else { ' ' },
        );
        let stamp = |time| show(time, &format!("{date}{gap}%H:%M"));
        let mut header = Vec::from_iter(self.other_date.map(|(name, _)| name.to_owned()));
        header.extend(self.time_names());
        header.extend(self.labels.map(|(name, _)| name.to_owned()));
        header.push(
            if self.amounts == Amounts::Power {
                "kW"
            } else {
                "kWh"
            }
            .into(),
        );

        let mut rows = truth.to_vec();
        if self.is_interleaved {
            rows.sort_by_key(|(_, time, ..)| *time);
        }
        if self.is_newest_first {
            rows.reverse();
        }
        let mut file = header.join(";") + "\n";
        for (number, (quantity, start, seconds, wh)) in rows.into_iter().enumerate() {
            let time = start + if self.times == Times::End { seconds } else { 0 };
            let other = |(_, first)| show(time + if number < first { 0 } else { 259_200 }, date);
            let mut cells = Vec::from_iter(self.other_date.map(other));
            cells.push(stamp(time));
            cells.extend((self.times == Times::Both).then(|| stamp(start + seconds)));
            cells.extend(
                self.labels
                    .map(|(_, names)| names[usize::from(quantity == Export)].to_owned()),
            );
            let amount = if self.amounts == Amounts::Power {
                wh * 3600 / u64::from(seconds)
            } else {
                wh
            };
            let mark = if self.mark == DecimalMark::Point {
                '.'
            } else {
                ','
            };
            cells.push(format!("{}{mark}{:03}", amount / 1000, amount % 1000));
            file += &(cells.join(";") + "\n");
        }
        file
    }

    /// All that a user who knows the layout could say.
    fn flags(&self) -> ReadOptions {
        let (mut options, names) = (zone(ZONE), self.time_names());
        let csv = &mut options.csv;
        (csv.date_order, csv.decimal) = (self.date_format.1, Some(self.mark));
        csv.values = Some(if self.amounts == Amounts::Register {
            Values::Register
        } else {
            Values::Interval
        });
        csv.date_column = self.has_clock_column.then(|| names[0].clone());
        csv.time_column = Some(names[usize::from(self.has_clock_column)].clone());
        if let Some((name, [import, export])) = self.labels {
            csv.label_column = Some(name.into());
            let texts = [format!("{import}=import"), format!("{export}=export")];
            csv.label = texts.iter().map(|text| text.parse().unwrap()).collect();
        }
        options
    }
}

/// Up to three stretches, each with its own step and perhaps a gap well inside it. Some cross a
/// change of the clocks, and some are longer than what is looked at for guesses.
fn intervals(dice: &mut Dice) -> Vec<(u32, u32)> {
    let mut time = at(dice.pick(&[
        "2024-01-02T23:00Z",
        "2024-03-30T17:00Z",
        "2024-06-20T04:00Z",
        "2024-10-26T16:00Z",
    ]));
    let mut spans = Vec::new();
    for stretch in 0..=dice.below(3) {
        let seconds = dice.pick(&[900, 1800, 3600]);
        let count = if stretch == 0 && dice.one_in(30) {
            9000
        } else {
            8 + 4 * dice.below(12)
        };
        for number in 0..count {
            // Nothing tells which of two repeated hours is meant once the other is missing.
            let is_at_night = time % 86_400 <= 7200 || time % 86_400 >= 82_800;
            if number != 7 || count < 16 || is_at_night || dice.one_in(2) {
                spans.push((time, seconds));
            }
            time += seconds;
        }
    }
    spans
}

fn readings(dice: &mut Dice, layout: &Layout, spans: &[(u32, u32)]) -> Vec<Truth> {
    let mut truth = Vec::new();
    let exports = layout
        .labels
        .map_or(0, |_| dice.pick(&[3, spans.len().min(200)]));
    for (quantity, count) in [(Import, spans.len()), (Export, exports)] {
        let (mut total, stillness) = (dice.pick(&[150_000, 4_812_345]), dice.pick(&[1, 3, 1000]));
        total += u64::from(quantity == Export) * 77_777;
        for (time, seconds) in spans[..count].iter().copied() {
            let wh = u64::from(dice.below(900));
            total += if dice.one_in(stillness) { wh } else { 0 };
            truth.push(match layout.amounts {
                Amounts::Register => (quantity, time, 0, total),
                _ => (quantity, time, seconds, wh),
            });
        }
    }
    truth
}

fn found(file: &str, options: &ReadOptions) -> Result<Vec<Truth>, Error> {
    let readings = try_read(file.as_bytes(), options)?.readings;
    assert!(readings.iter().all(|r| r.value % 1000 == 0));
    let mut found = Vec::from_iter(
        readings
            .iter()
            .map(|r| (r.channel.quantity, r.time, r.seconds, r.value / 1000)),
    );
    found.sort();
    Ok(found)
}

#[test]
fn a_random_layout_gives_the_truth_or_a_refusal_that_flags_settle() {
    let mut dice = Dice(TestRng::from_seed(RngAlgorithm::ChaCha, &[1; 32]));
    let mut read_at_once = 0;
    for case in 0..CASES {
        let spans = intervals(&mut dice);
        let mut layout = Layout::random(&mut dice, spans.len());
        if layout.amounts == Amounts::Register {
            layout.times = Times::Plain;
        }
        let truth = readings(&mut dice, &layout, &spans);
        let file = layout.write(&truth);
        let outcome = match found(&file, &zone(ZONE)) {
            Err(Error::Ambiguous { .. }) => found(&file, &layout.flags()),
            at_once => at_once.inspect(|_| read_at_once += 1),
        };
        let found = outcome.unwrap_or_else(|error| panic!("case {case}, {layout:?}: {error}"));
        let difference = found
            .iter()
            .zip(&truth)
            .find(|(found, truth)| found != truth);
        assert_eq!(
            (difference, found.len()),
            (None, truth.len()),
            "case {case}, {layout:?}"
        );
    }
    println!("{read_at_once} of {CASES} were read without flags");
    assert!(read_at_once * 5 >= CASES * 2, "{read_at_once} of {CASES}");
}

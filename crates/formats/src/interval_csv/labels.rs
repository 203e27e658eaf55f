//! Cells that say what their row measures, such as `Offtake Night` or `Gas`.
//!
//! Every column without another job is watched through the whole file, since a label may first
//! change in its last row.

use std::collections::HashMap;

use super::Fault;
use super::columns::{Columns, name_of};
use super::vocabulary::{Flow, Meaning, Role};
use super::words::Words;
use crate::error::quoted;
use crate::table::Row;
use crate::{CsvOptions, Error, Fluid, Label, RowKind, Unit};

/// A column with more different texts than this, or longer ones, holds no labels.
const MAX_TEXTS: usize = 64;
const MAX_TEXT_BYTES: usize = 256;
const MAP_FLAG: &str = "--label TEXT=import|export|net|gas|water|skip for each label, and as import:1, import:2, ... for tariffs that add up";

type SeriesKind = (Flow, Option<Fluid>, Option<Unit>);

#[derive(Clone, Copy)]
enum Sense {
    Means(Meaning),
    /// The user gave this meaning, or none to have the rows left out.
    Given(Option<Meaning>),
    Unknown,
}

struct Column {
    index: usize,
    name: String,
    /// The different texts so far.
    texts: Vec<(String, Sense)>,
    has_too_many: bool,
    is_label: bool,
    /// Its texts must be known, even if there is only one.
    is_strict: bool,
    /// Rows were read in spite of its one unknown text, as if that said nothing.
    is_assumed_idle: bool,
}

pub(super) struct Labels {
    columns: Vec<Column>,
    given: Vec<Label>,
    /// Plain consumption is a circuit beside a controlled load, and not the total.
    has_controlled_load: bool,
    /// For each kind of series: the first line without a tariff, and the first with one.
    first_lines: HashMap<SeriesKind, [Option<u64>; 2]>,
}

/// The meaning of a `--label`; none for rows that are to be left out.
fn given_meaning(label: &Label) -> Option<Meaning> {
    let (flow, fluid) = match label.kind {
        RowKind::Import => (Flow::Import, None),
        RowKind::Export => (Flow::Export, None),
        RowKind::Net => (Flow::Net, None),
        RowKind::Gas => (Flow::Import, Some(Fluid::Gas)),
        RowKind::Water => (Flow::Import, Some(Fluid::Water)),
        RowKind::Skip => return None,
    };
    Some(Meaning {
        flow: Some(flow),
        vagueness: 0,
        tariff: label.tariff.unwrap_or(0),
        unit: Meaning::of_header(&label.text).unit,
        fluid,
        is_certain: label.tariff.is_some(),
    })
}

impl Column {
    /// What `text` means, and whether this is its first occurrence.
    fn look_up(&mut self, text: &str, given: &[Label]) -> (Sense, bool) {
        if let Some((_, sense)) = self.texts.iter().find(|(known, _)| known == text) {
            return (*sense, false);
        }
        let is_same = |label: &&Label| label.text.to_lowercase() == text.to_lowercase();
        let sense = match given.iter().find(is_same) {
            Some(label) => Sense::Given(given_meaning(label)),
            None => Meaning::of_label(text).map_or(Sense::Unknown, Sense::Means),
        };
        self.has_too_many |= self.texts.len() == MAX_TEXTS || text.len() > MAX_TEXT_BYTES;
        if !self.has_too_many {
            self.texts.push((text.to_owned(), sense));
        }
        (sense, true)
    }

    fn meanings(&self) -> impl Iterator<Item = Meaning> {
        self.texts.iter().filter_map(|(_, sense)| match sense {
            Sense::Means(meaning) => Some(*meaning),
            Sense::Given(meaning) => *meaning,
            Sense::Unknown => None,
        })
    }

    /// Whether the texts show that this is a column of labels, whatever its header is.
    fn has_labels(&self, may_be_given: bool) -> bool {
        let is_evident = |(text, sense): &(String, Sense)| match sense {
            Sense::Given(_) => may_be_given,
            _ => Words::new(text).is_plain_label(),
        };
        let meanings: Vec<_> = self.meanings().collect();
        let has_flow = |flow| meanings.iter().any(|meaning| meaning.flow == Some(flow));
        let is_tariff = |meaning: &Meaning| meaning.flow.is_none() && meaning.tariff != 0;
        let are_all_known = meanings.len() == self.texts.len() && meanings.len() > 1;
        self.texts.iter().any(is_evident)
            || are_all_known
                && (has_flow(Flow::Import) && has_flow(Flow::Export)
                    || meanings.iter().all(is_tariff))
    }

    /// Whether there are figures such as costs or rates of flow, which no label is.
    fn has_amounts(&self) -> bool {
        self.texts.iter().any(|(text, sense)| {
            let is_figure = text.contains(['.', ',']) && !text.contains(char::is_alphabetic);
            is_figure && text.matches('.').count() < 2 && matches!(sense, Sense::Unknown)
        })
    }

    fn describe(&self) -> String {
        const SHOWN: usize = 12;
        let texts = self.texts.iter().take(SHOWN).map(|(text, _)| quoted(text));
        let more = if self.texts.len() > SHOWN {
            " and more"
        } else {
            ""
        };
        format!(
            "{} has {}{more}",
            self.name,
            Vec::from_iter(texts).join(", ")
        )
    }
}

impl Labels {
    pub(super) fn new(header: &Row, rows: &[&Row], found: &Columns, options: &CsvOptions) -> Self {
        let given = options.label.clone();
        let is_timed = |row: &&&Row| found.time.when.read(row).is_ok();
        let rows: Vec<_> = rows.iter().filter(is_timed).collect();
        let column = |index: usize| {
            let (name, is_named) = (header.cell(index), found.label == Some(index));
            let mut column = Column {
                index,
                name: name_of(header, index),
                texts: Vec::new(),
                has_too_many: false,
                is_label: false,
                is_strict: is_named || Words::new(name).names_direction(),
                is_assumed_idle: false,
            };
            for row in &rows {
                if !column.has_too_many {
                    column.look_up(row.cell(index), &given);
                }
            }
            let is_headed = matches!(Role::of(name), Some(Role::Label)) && !column.has_amounts();
            column.is_label = is_named
                || !column.has_too_many && (is_headed || column.has_labels(found.label.is_none()));
            column
        };
        let columns = found.label.iter().chain(&found.spare).copied().map(column);
        let columns: Vec<_> = columns.collect();
        let mut texts = columns.iter().filter(|c| c.is_label).flat_map(|c| &c.texts);
        let has_controlled_load = texts.any(|(text, _)| Words::new(text).is_controlled_load());
        Self {
            columns,
            given,
            has_controlled_load,
            first_lines: HashMap::new(),
        }
    }

    /// The columns that hold labels.
    pub(super) fn columns(&self) -> impl Iterator<Item = usize> {
        self.columns.iter().filter(|c| c.is_label).map(|c| c.index)
    }

    /// What the labels so far mean.
    pub(super) fn meanings(&self) -> impl Iterator<Item = Meaning> {
        let labels = self.columns.iter().filter(|c| c.is_label);
        labels.flat_map(Column::meanings)
    }

    /// What the labels of `row` say together; `None` if the user has such rows left out.
    pub(super) fn read(&mut self, row: &Row) -> Result<Option<Meaning>, Fault> {
        let (mut said, mut given, mut unknown) = (Vec::new(), None, Vec::new());
        for (position, column) in self.columns.iter_mut().enumerate() {
            if column.has_too_many && !column.is_label {
                continue;
            }
            let text = row.cell(column.index);
            match column.look_up(text, &self.given) {
                (sense, true) if !column.is_label => {
                    if matches!(sense, Sense::Given(_)) || Words::new(text).is_plain_label() {
                        let doubt = format!(
                            "line {} shows that a column holds labels: {}",
                            row.line(),
                            column.describe()
                        );
                        let flag = format!("--label-column COLUMN, and {MAP_FLAG}");
                        return Err(Error::ambiguous(doubt, flag).into());
                    }
                }
                _ if !column.is_label => {}
                (Sense::Given(None), _) => return Ok(None),
                (Sense::Given(meaning), _) => given = given.or(meaning),
                (Sense::Means(meaning), _) => said.push(meaning),
                (Sense::Unknown, _) => unknown.push(position),
            }
        }
        let misfit = |message| Fault::Misfit(message, None);
        let mut meaning = match given {
            Some(meaning) => meaning,
            None => merge(&mut said).ok_or_else(|| misfit("its labels disagree".into()))?,
        };
        for position in unknown {
            let column = &mut self.columns[position];
            if !column.is_strict && meaning.names_series() {
                continue;
            } else if column.is_strict || column.texts.len() > 1 {
                let text = quoted(row.cell(column.index));
                return Err(misfit(format!("the label {text} is unknown")));
            }
            column.is_assumed_idle = true;
        }
        let flow = meaning.flow.unwrap_or(Flow::Import);
        let is_untariffed = |meaning: Meaning| meaning.tariff == 0 && !meaning.is_certain;
        if self.has_controlled_load && flow == Flow::Import && is_untariffed(meaning) {
            meaning.tariff = 1;
        }
        if self.columns().next().is_some() && (meaning.tariff != 0 || is_untariffed(meaning)) {
            let lines = self.first_lines.entry((flow, meaning.fluid, meaning.unit));
            lines.or_default()[usize::from(meaning.tariff != 0)].get_or_insert(row.line());
        }
        Ok(Some(meaning))
    }

    fn described(&self, wanted: impl Fn(&&Column) -> bool) -> Option<String> {
        let columns = self.columns.iter().filter(wanted).take(3);
        let columns: Vec<_> = columns.map(Column::describe).collect();
        (!columns.is_empty()).then(|| columns.join("; "))
    }

    /// Fails if the end of the file shows that its labels were misunderstood.
    pub(super) fn verify(&self) -> Result<(), Error> {
        if let Some(column) = self.described(|c| c.is_assumed_idle && c.texts.len() > 1) {
            let doubt = format!("not all labels are known: the column {column}");
            return Err(Error::ambiguous(doubt, MAP_FLAG));
        }
        let both = |[whole, part]: &[Option<u64>; 2]| whole.zip(*part);
        let Some((whole, part)) = self.first_lines.values().filter_map(both).min() else {
            return Ok(());
        };
        let doubt = format!(
            "line {whole} could be the total of tariffs such as line {part}, or one more of them: the column {}",
            self.described(|c| c.is_label).unwrap_or_default()
        );
        let flag = "--label TEXT=import:0 for a total, or --label TEXT=import:9 for a tariff, and likewise for export";
        Err(Error::ambiguous(doubt, flag))
    }

    /// The flags that may tell apart rows that were dropped.
    pub(super) fn advice(&self) -> String {
        let is_unknown = |(_, sense): &(String, Sense)| matches!(sense, Sense::Unknown);
        let has_unknown = |c: &&Column| c.is_label && c.texts.iter().any(is_unknown);
        let varies =
            |c: &&Column| c.texts.len() > 1 && !c.has_too_many && (c.is_label || !c.has_amounts());
        let needs_map = |c: &&Column| has_unknown(c) && (c.is_strict || c.texts.len() > 1);
        if let Some(columns) = self.described(needs_map) {
            return format!("{MAP_FLAG} (the column {columns})");
        }
        match self.described(varies) {
            Some(columns) => format!(
                "--meter-column COLUMN, or --label-column COLUMN and {MAP_FLAG} (the column {columns})"
            ),
            None => "--meter-column, --label-column, --time-column or --timezone if one of them tells the rows apart".into(),
        }
    }
}

/// What several labels say together, unless they name opposite directions equally plainly.
fn merge(meanings: &mut [Meaning]) -> Option<Meaning> {
    meanings.sort_by_key(|meaning| (meaning.flow.is_none(), meaning.vagueness));
    let Some((first, rest)) = meanings.split_first() else {
        return Some(Meaning::default());
    };
    rest.iter().try_fold(*first, |sum, next| {
        let disagrees = next.flow.is_some() && next.flow != sum.flow;
        (!disagrees || next.vagueness > sum.vagueness).then_some(Meaning {
            tariff: if sum.tariff == 0 {
                next.tariff
            } else {
                sum.tariff
            },
            unit: sum.unit.or(next.unit),
            fluid: sum.fluid.or(next.fluid),
            is_certain: sum.is_certain || next.is_certain,
            ..sum
        })
    })
}

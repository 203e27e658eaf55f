//! What the words in headers and labels mean, in the languages that utilities export in.
//!
//! In a list, `word` matches a whole word, and `word*` also matches inside a longer one.

use gridseal_protocol::reading::Quality;

use crate::table::fold;
use crate::{Edge, Fluid, Unit};

const UNRELATED: &str = "cost* price* prijs* preis* prix kosten charge charges eur usd gbp aud \
    temp* voltage* volt volts amps co2 carbon factor max maximum minimum created updated modified";
const STATUS: &str = "status* statut quality* qualit* kwaliteit* flag";
const UNIT: &str = "unit units uom eenheid einheit* unite enhet unidad";
const LABEL: &str = "register registre direction richting richtung flow channel type suffix";
const DURATION: &str = "duration* length dauer duur duree minutes seconds";
const TIME: &str = "date* datum* time* tijd* zeit* heure* hora* horodat* tid tidspunkt fecha \
    data ora day dag jour tag hour tstp ts dt utc epoch period* interval* when";
const START: &str = "start* begin* from van von debut du fra fran inicio";
const END: &str = "end ends ending endtime enddate enddatetime intervalend periodend eind* ende \
    enddatum endzeit until stop to tot bis fin au til till";
/// From the most to the least specific.
const METER: [&str; 4] = [
    "lclid nmi mpan mprn ean* pod prm pdl cups zahlpunkt* meteringpoint* usagepoint*",
    "meter meterid meterno meternumber meternummer meterserial* serial* zahler* compteur",
    "household* house home site* device* customer* account* building*",
    "id",
];
const IMPORT: [&str; 2] = [
    "import* offtake afname* bezug* prelevement* soutirage* delivered levering forward",
    "consum* usage used use verbruik* verbrauch* consommation* forbruk* forbrukning*",
];
const EXPORT: [&str; 2] = [
    "export* inject* teruglever* einspeis* feed feedin received returned reverse",
    "generat* produc* produkt* erzeug* opwek* solar pv",
];
const AMOUNT: &str = "energy* energie* energia value* volume* wert* waarde valeur valor menge \
    quantity amount power leistung puissance demand load reading* electricity gas water";
const REGISTER: &str = "cumul* meterstand* zahlerstand* index odometer";

/// A header or label, ready to be matched.
pub(super) struct Words(String);

impl Words {
    pub(super) fn new(text: &str) -> Self {
        // A capital after two small letters starts a word, as in ReadDate but not in kWh.
        let mut spaced = String::new();
        let mut small = 0;
        for c in text.chars() {
            if c.is_uppercase() && small >= 2 {
                spaced.push(' ');
            }
            small = if c.is_lowercase() { small + 1 } else { 0 };
            spaced.push(c);
        }
        Self(
            fold(&spaced)
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" "),
        )
    }

    pub(super) fn has(&self, list: &str) -> bool {
        list.split_whitespace()
            .any(|entry| match entry.strip_suffix('*') {
                Some(part) => self.0.contains(part),
                None => self.0.split(' ').any(|word| word == entry),
            })
    }

    pub(super) fn has_phrase(&self, phrase: &str) -> bool {
        format!(" {} ", self.0).contains(&format!(" {phrase} "))
    }

    /// The direction that the words name, and how plainly: 0 is the plainest.
    fn flow(&self) -> Option<(Flow, usize)> {
        let obis = |codes: [&str; 2]| codes.iter().any(|code| self.has_phrase(code));
        if self.has("net netto") {
            return Some((Flow::Net, 0));
        } else if obis(["1 8", "1 29"]) {
            return Some((Flow::Import, 0));
        } else if obis(["2 8", "2 29"]) {
            return Some((Flow::Export, 0));
        }
        (0..2).find_map(
            |rank| match (self.has(IMPORT[rank]), self.has(EXPORT[rank])) {
                // "Import/export" is signed, while "usage with solar" is usage.
                (true, true) if rank == 0 => Some((Flow::Net, rank)),
                (true, _) => Some((Flow::Import, rank)),
                (false, true) => Some((Flow::Export, rank)),
                (false, false) => None,
            },
        )
    }

    fn tariff(&self) -> u8 {
        let prefixes = ["t", "tariff ", "tarief ", "tarif ", "1 8 ", "2 8 "];
        (1..=4)
            .find(|n| prefixes.iter().any(|p| self.has_phrase(&format!("{p}{n}"))))
            .unwrap_or(0)
    }

    fn fluid(&self) -> Option<Fluid> {
        let gas = self
            .has("gas gaz aardgas erdgas gasverb*")
            .then_some(Fluid::Gas);
        gas.or_else(|| self.has("water* wasser* eau").then_some(Fluid::Water))
    }

    pub(super) fn names_registers(&self) -> bool {
        self.has(REGISTER)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Flow {
    Import,
    Export,
    /// Import above zero, export below.
    Net,
}

/// What a header or a label says about a series of values.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Meaning {
    pub(super) flow: Option<Flow>,
    /// Lower for a header that names the flow through the meter more plainly.
    pub(super) vagueness: usize,
    pub(super) tariff: u8,
    pub(super) unit: Option<Unit>,
    pub(super) fluid: Option<Fluid>,
}

impl Meaning {
    pub(super) fn of_header(text: &str) -> Self {
        let words = Words::new(text);
        let (flow, vagueness) = words.flow().unzip();
        let (tariff, fluid) = (words.tariff(), words.fluid());
        Self {
            flow,
            vagueness: vagueness.unwrap_or(2),
            tariff,
            unit: unit_in(text),
            fluid,
        }
    }

    /// The meaning of a cell that says what its row measures, such as `Offtake Night` or `B1`.
    pub(super) fn of_label(text: &str) -> Option<Self> {
        if let [letter @ (b'E' | b'B'), digit @ b'1'..=b'9'] = text.as_bytes() {
            let flow = Some(if *letter == b'E' {
                Flow::Import
            } else {
                Flow::Export
            });
            return Some(Self {
                flow,
                tariff: digit - b'0',
                ..Self::default()
            });
        }
        let mut meaning = Self::of_header(text);
        let words = Words::new(text);
        if words.has("day dag jour tag") {
            meaning.tariff = 1;
        } else if words.has("night nacht nuit") {
            meaning.tariff = 2;
        }
        (meaning.flow.is_some() || meaning.fluid.is_some()).then_some(meaning)
    }
}

/// What a column is for, by its header alone.
#[derive(Clone, Copy, Debug)]
pub(super) enum Role {
    /// With its rank: 0 is the most specific kind of id.
    Meter(usize),
    Time(Option<Edge>),
    Duration,
    Value(Meaning),
    Label,
    Unit,
    Status,
}

impl Role {
    pub(super) const VAGUEST_METER: usize = METER.len() - 1;

    pub(super) fn of(header: &str) -> Option<Self> {
        let words = Words::new(header);
        let meaning = Meaning::of_header(header);
        let edge = words
            .has(END)
            .then_some(Edge::End)
            .or(words.has(START).then_some(Edge::Start));
        let meter = METER
            .iter()
            .position(|list| words.has(list) && !words.has("mean* type*"));
        Some(match () {
            () if words.has(UNRELATED) && !words.has("temps")
                || header.contains(['$', '€', '£']) =>
            {
                return None;
            }
            () if words.has(STATUS) => Self::Status,
            () if meaning.unit.is_some() => Self::Value(meaning),
            () if words.has(UNIT) => Self::Unit,
            () if words.has(DURATION) => Self::Duration,
            () if words.has("date* datum* time* tijd* zeit* temps") => Self::Time(edge),
            () if words.has(LABEL) && !words.has("value* reading") => Self::Label,
            () if meaning.flow.is_some() && !words.has("id") => Self::Value(meaning),
            () if edge.is_some() => Self::Time(edge),
            () if (words.has(AMOUNT) || words.names_registers()) && !words.has("id number") => {
                Self::Value(meaning)
            }
            () if words.has(TIME) => Self::Time(None),
            () => Self::Meter(meter?),
        })
    }
}

/// The unit that `text` names, as in `Usage (kWh)`, `energy_Wh`, `kW/h` or `Energy k Wh`.
pub(super) fn unit_in(text: &str) -> Option<Unit> {
    const SUFFIXES: [&str; 9] = ["kwh", "kWh", "KWH", "Kwh", "KWh", "MWh", "mWh", "Wh", "kW"];
    let words: Vec<_> = text
        .split(|c: char| !c.is_alphanumeric())
        .filter(|w| !w.is_empty())
        .collect();
    for (index, word) in words.iter().enumerate() {
        let rest = &words[index..];
        // A lone letter is a unit only at the end: "usage w/ solar" is not in watts.
        let mut pieces = (1..=rest.len().min(3))
            .rev()
            .map(|count| rest[..count].concat());
        let symbol = pieces.find_map(|symbol| match symbol.as_str() {
            // Milli or mega, which must not be read as a plain Wh.
            "mwh" => Some(None),
            _ if symbol.len() == 1 && rest.len() > 1 => None,
            _ => Unit::from_symbol(&symbol).map(Some),
        });
        let suffix = || {
            SUFFIXES
                .into_iter()
                .find(|suffix| word.ends_with(suffix))
                .map(Unit::from_symbol)
        };
        if let Some(unit) = symbol.or_else(suffix) {
            return unit;
        }
    }
    None
}

pub(super) fn quality(status: &str) -> Quality {
    let words = Words::new(status);
    match words.0.as_str() {
        "e" => Quality::Estimated,
        "s" => Quality::Substituted,
        "f" => Quality::Final,
        "n" | "null" => Quality::Null,
        "clock suspect" => Quality::ClockSuspect,
        _ if words.has("not non niet nicht") => Quality::Actual,
        _ if words.has("estim* geschat* forecast*") => Quality::Estimated,
        _ if words.has("substitut* ersatz* interpol*") => Quality::Substituted,
        // "Final" alone often means a settled measurement.
        _ => Quality::Actual,
    }
}

/// Whether a cell says that there is no value.
pub(super) fn is_missing(cell: &str) -> bool {
    let marks = [
        "", "null", "nan", "na", "n/a", "#n/a", "none", "nil", "-", "--", "–", "?", "\\n",
    ];
    marks.iter().any(|mark| cell.eq_ignore_ascii_case(mark))
}

//! What the words in headers and labels mean, in the languages that utilities export in.

use gridseal_protocol::reading::Quality;

use super::words::{List, Words, list};
use crate::unit::Measure;
use crate::{Edge, Fluid, Unit};

static UNRELATED: List = list(
    "cost* price* prijs* preis* prix kosten charge charges eur usd gbp aud \
    temp* voltage* volt volts amps co2 carbon factor max maximum minimum created updated modified",
);
/// Figures that stand beside energy, under words that a header of energy may have too.
static OTHER_FIGURES: List = list(
    "rate* tarif* bill* tax* vat fee* kost* koszt* pris* precio* preco* \
    prezz* cena hinta* bedrag* betrag* montant* cent* chf sek nok dkk pln czk cad nzd teplot* \
    lampotila* humid* weather* degree* latitude longitude frequency hz pf current kva kvah percent* \
    code* number nr no count days dagen tage jours dias week month year",
);
/// Times that are about a row, and not of its reading.
static BOOKKEEPING: List = list(
    "revis* upload* download* load loaded processed published printed due \
    generated retrieved inserted",
);
static STATUS: List = list("status* statut quality* qualit* kwaliteit* flag");
static UNIT: List = list("unit units uom eenheid einheit* unite enhet unidad");
static DIRECTION: List = list("direction richting richtung sens");
static LABEL: List =
    list("register registre flow channel type suffix soort tipo obis commodity fuel");
/// What may have a type without being a series.
static NO_LABEL: List = list("value* reading meter device compteur day customer account");
static DURATION: List = list("duration* length dauer duur duree minutes seconds");
static DATE: List = list("date* datum* time* tijd* zeit* temps");
/// Words for a time that also stand in other headers.
static TIME: List = list(
    "heure* hora* horodat* tid tidpunkt tidspunkt fecha data dato ora aika* czas* \
    day dag jour giorno tag hour uur stunde tstp ts dt utc epoch period* periood interval* when",
);
static START: List = list("start* begin* from van von debut du fra fran inicio desde alku*");
static END: List = list(
    "end ends ending endtim* enddat* endzeit* enduhr* intervalend periodend eind* \
    ende slut* loppu* until stop to tot bis fin hasta au til till",
);
const METER_RANKS: usize = 4;
/// From the most to the least specific.
static METER: [List; METER_RANKS] = [
    list("lclid nmi esiid mpan mprn ean* pod prm pdl cups zahlpunkt* meteringpoint* usagepoint*"),
    list("meter meterid meterno meternumber meternummer meterserial* serial* zahler* compteur"),
    list("household* house home site* device* customer* account* building*"),
    list("id"),
];
/// These overrule the words beside them, as in "delivered to grid".
static FROM_GRID: List = list("from_grid from_the_grid van_het_net aus_dem_netz z_sieci");
static TO_GRID: List = list(
    "to_grid to_the_grid into_the_grid aan_het_net naar_het_net ins_netz in_das_netz do_sieci \
    do_sitě in_rete a_la_red till_natet",
);
/// What crosses the meter, and then what may also be measured behind it.
static IMPORT: [List; 2] = [
    list(
        "import* offtake delivered forward inflow purchased afname* levering bezug* prelev* \
        soutirage* uttag uttak pobor pobran* odber odběr vetelezes prejet* preuzet* 買電*",
    ),
    list(
        "consum* usage generalusage used use verbruik* verbrauch* consommation* forbruk* forbrug \
        elforbrug kulutus tarbitud tarbimine zuzycie zużycie spotreba spotřeba fogyasztas poraba \
        potrošnja 使用量* 用电量*",
    ),
];
static EXPORT: [List; 2] = [
    list(
        "export* feed feedin received returned reverse outflow surplus* sold excedent* \
        uberschuss* overskud* overskott*",
    ),
    list(
        "generat* generaci* geracao produc* produk* produz* erzeug* opwek* opgewekt tuotanto \
        výroba vyroba termeles solar pv",
    ),
];
/// Words that mean feed-in wherever they stand, even in a title.
static FEED_IN: List = list(
    "einspeis* eingespeist* ruckliefer* ruckspeis* teruglever* teruggelever* injec* injet* \
    inyec* vertid* immess* ceduta inmat* innmat* verkkoon* antud oddan* oddaj* wprowadz* přetok* \
    betaplal* visszatapl* predan* 売電* 上网*",
);
/// Words for a delivery or a sale, which some say of the grid's and some of the home's.
static DELIVERY: List = list(
    "lieferung* geliefert* abgabe* abgegeben* geleverd dodavk* livrat* livree leveret levert \
    leverans* entregad* myynti*",
);
static AMOUNT: List = list(
    "energy* energi* value* volum* wert* waarde valeur valor valore valoare \
    wartość hodnota ertek menge mengde mængde maara quantity amount power leistung puissance \
    potencia potenza putere demand load reading* electricity gas water",
);
static REGISTER: List = list("cumul* meterstand* zahlerstand* index odometer");
/// A share of what the meter measured, as energy communities and inverters list it.
static SHARE: List = list(
    "restnetz* restbezug* restuberschuss* eigen* anteil* gemeinschaft* self \
    selfconsum* autoconso* share shared community",
);
static ELECTRICITY: List = list("electri* elektri* elec stroom strom");
static CONTROLLED_LOAD: List = list("controlled* dedicated");
static REACTIVE: List = list("reactiv* reactie* blind* capaciti* inducti*");
/// Labels that say how a value was obtained, and nothing of what it is.
static NEUTRAL: List = list("actual estim* substitut* read reading interval standard std");
static TOTAL: List = list("total totale totaal gesamt* sum summe 24 24hr 24h");
/// Words that may stand in a label without changing what it means.
static FILLER: List = list(
    "energy energie energia active actief grid from to in general natural load \
    register kwh wh kw m3 day night peak off dag nacht",
);
/// Words that name a direction in a column of labels, and may mean anything elsewhere.
static WEAK: List = list("solar pv use used delivered received returned forward reverse feed");

/// Words in a header of values that say nothing of their direction.
static UNDIRECTED: List = list(
    "per the for and half quarter hourly daily weekly monthly hours min mins \
    minute kilo* watt* real mean average avg measured metered recorded billed main mains profil* \
    offpeak shoulder tarif* wirk* arbeit mittel* gemessen* lastgang gemiddeld* moyen* atteinte medi*",
);
static MULTIPLIER: List = list("x10 x100 x1000");

impl Words {
    /// The direction that the words name, and how plainly: 0 is the plainest.
    fn flow(&self) -> Option<(Flow, usize)> {
        let plain = (
            self.is_in(&IMPORT[0]),
            self.has_any(&[&EXPORT[0], &FEED_IN]),
        );
        let (from_grid, to_grid) = (self.is_in(&FROM_GRID), self.is_in(&TO_GRID));
        let vague = (self.is_in(&IMPORT[1]), self.is_in(&EXPORT[1]));
        // "Net export" names a direction, "net usage" does not, and the Dutch "het net" is the grid.
        let is_directed = plain != (false, false) || vague == (false, true);
        Some(match (plain, vague) {
            _ if to_grid && from_grid => (Flow::Net, 0),
            _ if to_grid => (Flow::Export, 0),
            _ if from_grid => (Flow::Import, 0),
            _ if !is_directed && self.has("net netto") && !self.has("het_net") => (Flow::Net, 0),
            // OBIS codes of energy and of mean power.
            _ if self.has("1_8 1_29 1_9_0 1_5_0") => (Flow::Import, 0),
            _ if self.has("2_8 2_29 2_9_0 2_5_0") => (Flow::Export, 0),
            // "Import/export" is signed, while "usage with solar" is usage.
            ((true, true), _) => (Flow::Net, 0),
            ((true, false), _) => (Flow::Import, 0),
            ((false, true), _) => (Flow::Export, 0),
            (_, (true, _)) => (Flow::Import, 1),
            (_, (false, true)) => (Flow::Export, 1),
            _ => return None,
        })
    }

    fn tariff(&self) -> u8 {
        if !self.text().contains(['1', '2', '3', '4']) {
            return 0;
        }
        let names = |n| format!("t{n} tariff_{n} tarief_{n} tarif_{n} 1_8_{n} 2_8_{n}");
        (1..=4).find(|n| self.has(&names(*n))).unwrap_or(0)
    }

    /// The tariff that a label names. The numbers are fixed, so that every file of a meter agrees.
    fn named_tariff(&self) -> Option<u8> {
        let is_off_peak = self.has("offpeak off_peak dal creuses");
        Some(match () {
            () if self.is_controlled_load() => 6 + u8::from(self.has("2 controlledload2")),
            () if self.has("night nacht nuit") => 2,
            () if self.has("shoulder mid") => 5,
            () if self.has("peak onpeak piek pleines") && !is_off_peak => 3,
            () if self.has("day dag jour tag generalusage") => 1,
            () if is_off_peak => 4,
            () => return None,
        })
    }

    pub(super) fn is_controlled_load(&self) -> bool {
        self.is_in(&CONTROLLED_LOAD) || self.has("hot_water")
    }

    /// Whether the words can only be a label, whichever column they stand in.
    pub(super) fn is_plain_label(&self) -> bool {
        let is_strong = |word: &Self| {
            (word.flow().is_some_and(|(flow, _)| flow != Flow::Net)
                || word.has("gas gaz")
                || word.is_in(&CONTROLLED_LOAD))
                && !word.is_in(&WEAK)
        };
        let is_harmless =
            |word: &Self| word.is_number() || word.has_any(&[&FILLER, &WEAK, &ELECTRICITY, &TOTAL]);
        let is_obis_code = self.each().count() == 5
            && (self.text().starts_with("1_0_") || self.text().starts_with("1_1_"))
            && self.flow().is_some();
        self.each()
            .all(|word| is_harmless(&word) || is_strong(&word))
            && (is_obis_code
                || self.has_any(&[&FROM_GRID, &TO_GRID])
                || self
                    .each()
                    .any(|word| !word.is_number() && is_strong(&word)))
    }

    /// Whether a header of values has a word that may give them a direction, for all that is known.
    pub(super) fn has_unknown_word(&self) -> bool {
        let known = [
            &AMOUNT,
            &UNDIRECTED,
            &FILLER,
            &NEUTRAL,
            &TOTAL,
            &REGISTER,
            &ELECTRICITY,
            &DURATION,
            &DATE,
            &TIME,
        ];
        self.each().any(|word| {
            word.text().len() > 2
                && !word.text().contains(|c: char| c.is_ascii_digit())
                && Unit::from_symbol(&word.text().to_ascii_uppercase()).is_none()
                && !word.has_any(&known)
                && !word.has_any(&METER.each_ref())
        })
    }

    pub(super) fn names_delivery(&self) -> bool {
        self.is_in(&DELIVERY)
    }

    pub(super) fn names_total(&self) -> bool {
        self.is_in(&TOTAL)
    }

    pub(super) fn names_feed_in(&self) -> bool {
        self.is_in(&FEED_IN)
    }

    pub(super) fn names_multiplier(&self) -> bool {
        self.is_in(&MULTIPLIER)
    }

    pub(super) fn names_something_else(&self) -> bool {
        self.has_any(&[&UNRELATED, &OTHER_FIGURES])
    }

    pub(super) fn names_direction(&self) -> bool {
        self.is_in(&DIRECTION) || self.text() == "flow"
    }

    /// Whether values in `unit` under these words are a share of the energy, or reactive without a unit to match.
    pub(super) fn names_side_figure(&self, unit: Option<Unit>) -> bool {
        let is_reactive = unit.is_some_and(|unit| unit.measure == Measure::Reactive);
        self.is_in(&SHARE) || !is_reactive && self.is_in(&REACTIVE)
    }

    fn fluid(&self) -> Option<Fluid> {
        let gas = self
            .has("gas gaz aardgas erdgas gasverb* therm therms")
            .then_some(Fluid::Gas);
        gas.or_else(|| self.has("water* wasser* eau").then_some(Fluid::Water))
    }

    pub(super) fn names_registers(&self) -> bool {
        self.is_in(&REGISTER)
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
    /// A label says outright that it is the sum of its tariffs, or the user gave its meaning.
    pub(super) is_certain: bool,
}

impl Meaning {
    pub(super) fn of_header(text: &str) -> Self {
        Self::of_words(text, &Words::new(text))
    }

    fn of_words(text: &str, words: &Words) -> Self {
        let (flow, vagueness) = words.flow().unzip();
        let (tariff, fluid) = (words.tariff(), words.fluid());
        Self {
            flow,
            vagueness: vagueness.unwrap_or(2),
            tariff,
            unit: unit_in(text),
            fluid,
            is_certain: false,
        }
    }

    /// The meaning of a cell that says what its row measures, such as `Offtake Night` or `B1`.
    pub(super) fn of_label(text: &str) -> Option<Self> {
        let suffix = text.rsplit(['#', ' ', '-', '_']).next().unwrap_or(text);
        if let [letter @ (b'E' | b'B'), digit @ b'1'..=b'9'] = suffix.as_bytes() {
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
        let words = Words::new(text);
        let mut meaning = Self::of_words(text, &words);
        meaning.tariff = words.named_tariff().unwrap_or(meaning.tariff);
        meaning.is_certain = words.is_in(&TOTAL) || words.has("8_0");
        if words.is_controlled_load() || words.is_in(&ELECTRICITY) {
            meaning.flow = meaning.flow.or(Some(Flow::Import));
            meaning.fluid = None;
        }
        let is_known = meaning.names_series()
            || meaning.tariff != 0
            || meaning.is_certain
            || text.is_empty()
            || words.is_in(&NEUTRAL);
        (is_known && !words.names_side_figure(meaning.unit)).then_some(meaning)
    }

    /// Whether this says which way something flows, or what does.
    pub(super) fn names_series(self) -> bool {
        self.flow.is_some() || self.fluid.is_some()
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
    pub(super) const VAGUEST_METER: usize = METER_RANKS - 1;

    pub(super) fn of(header: &str) -> Option<Self> {
        let words = Words::new(header);
        let meaning = Meaning::of_words(header, &words);
        let edges = [(&END, Edge::End), (&START, Edge::Start)];
        let edge = (edges.into_iter()).find_map(|(list, edge)| words.is_in(list).then_some(edge));
        Some(match () {
            () if words.is_in(&UNRELATED) && !words.has("temps")
                || header.contains(['$', '€', '£']) =>
            {
                return None;
            }
            () if words.is_in(&STATUS) => Self::Status,
            () if meaning.unit.is_some() => Self::Value(meaning),
            () if words.is_in(&UNIT) => Self::Unit,
            () if words.is_in(&DURATION) => Self::Duration,
            () if words.is_in(&DATE) => {
                return (!words.is_in(&BOOKKEEPING)).then_some(Self::Time(edge));
            }
            () if words.names_direction() => Self::Label,
            () if words.is_in(&LABEL) && !words.is_in(&NO_LABEL) => Self::Label,
            () if words.has("type") && !words.has("value*") => return None,
            () if meaning.flow.is_some() && !words.has("id") => Self::Value(meaning),
            () if words.has("estimated") && !words.is_in(&AMOUNT) => Self::Status,
            () if edge.is_some() => Self::Time(edge),
            () if (words.is_in(&AMOUNT) || words.names_registers()) && !words.has("id number") => {
                Self::Value(meaning)
            }
            () if words.is_in(&TIME) => Self::Time(None),
            () if words.has("mean* type*") => return None,
            () => Self::Meter(METER.iter().position(|list| words.is_in(list))?),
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
    match words.text() {
        "e" => Quality::Estimated,
        "s" => Quality::Substituted,
        "f" => Quality::Final,
        "n" | "null" => Quality::Null,
        "clock_suspect" => Quality::ClockSuspect,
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
        "", "n.v.t.", "nvt", "k.a.", "n.a.", "n/d", "no data", "null", "nan", "na", "n/a", "#n/a",
        "none", "nil", "-", "--", "–", "?", "\\n",
    ];
    marks.iter().any(|mark| cell.eq_ignore_ascii_case(mark))
}

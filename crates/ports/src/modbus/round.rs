//! One reading of a device: what is still to be asked, and what the answers add up to.

use std::collections::{BTreeMap, VecDeque};

use super::frame::{Answer, Request, Table};
use super::map::{Field, Map};
use crate::Telegram;

/// Where a SunSpec device may have its marker, after which its models follow one another.
const SUNSPEC_BASES: [u16; 3] = [40_000, 0, 50_000];
const SUNSPEC_END: u16 = 0xffff;
const MAX_MODELS: usize = 64;
/// More than any map needs. A capture may have others, and the oldest give way.
const MAX_ANSWERS: usize = 128;

/// What to ask next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wanted {
    pub request: Request,
    /// There is a reading without it, and some devices never answer it.
    pub is_optional: bool,
}

/// Why there is no telegram.
enum Obstacle {
    Unasked(Request),
    Failed(String),
}

struct Exchange {
    request: Request,
    answer: Answer,
    /// Its registers have been reported. It still tells of the models and the serial number.
    is_spent: bool,
}

pub struct Round {
    map: Map,
    /// The newest first.
    exchanges: VecDeque<Exchange>,
}

/// Where the body of each SunSpec model begins.
type Models = BTreeMap<u16, u16>;

impl Round {
    pub fn new(map: Map) -> Self {
        Self {
            map,
            exchanges: VecDeque::new(),
        }
    }

    pub fn hear(&mut self, request: Request, answer: Answer) {
        self.exchanges.retain(|earlier| earlier.request != request);
        self.exchanges.push_front(Exchange {
            request,
            answer,
            is_spent: false,
        });
        self.exchanges.truncate(MAX_ANSWERS);
    }

    /// The next request, none when the round is complete, or why the device cannot be read.
    pub fn wanted(&self) -> Result<Option<Wanted>, String> {
        // The serial number comes before the registers, whose last completes the telegram.
        if let Ok(models) = self.models()
            && let Some((_, request)) = self.serial_number(&models)
            && matches!(self.words(request, true), Err(Obstacle::Unasked(_)))
        {
            return Ok(Some(Wanted {
                request,
                is_optional: true,
            }));
        }
        match self.telegram() {
            Ok(_) => Ok(None),
            Err(Obstacle::Unasked(request)) => Ok(Some(Wanted {
                request,
                is_optional: false,
            })),
            Err(Obstacle::Failed(why)) => Err(why),
        }
    }

    /// A request that any device of this map answers, if only to refuse it.
    pub fn greeting(&self) -> Option<Request> {
        match self.telegram() {
            Err(Obstacle::Unasked(request)) => Some(request),
            _ => None,
        }
    }

    /// The outcome, if the answers so far give one. The next then needs new registers.
    pub(super) fn finish(&mut self) -> Option<Result<Telegram, String>> {
        let outcome = match self.telegram() {
            Ok(telegram) => Ok(telegram),
            Err(Obstacle::Unasked(_)) => return None,
            Err(Obstacle::Failed(why)) => Err(why),
        };
        self.exchanges
            .iter_mut()
            .for_each(|exchange| exchange.is_spent = true);
        Some(outcome)
    }

    fn telegram(&self) -> Result<Telegram, Obstacle> {
        let (models, mut telegram) = (self.models()?, Telegram::default());
        let mut answers = Vec::new();
        for field in &self.map.registers {
            if let Some(request) = locate(field, &models) {
                answers.push((field, self.words(request, false)?));
            }
        }
        for (field, answer) in answers {
            if let Some((channel, size)) = field.meaning() {
                (field.value(answer, size))
                    .and_then(|value| telegram.insert(channel, value))
                    .map_err(Obstacle::Failed)?;
            }
        }
        // A gateway that has not heard from its meter yet answers with zeros.
        if telegram.registers.values().all(|value| *value == 0) {
            telegram.registers.clear();
        }
        telegram.id = self
            .serial_number(&models)
            .and_then(|(field, request)| field.id(self.words(request, true).ok()?));
        Ok(telegram)
    }

    fn serial_number(&self, models: &Models) -> Option<(&Field, Request)> {
        let field = self.map.serial_number.as_ref()?;
        Some((field, locate(field, models)?))
    }

    /// The models up to the first that has registers. So where an inverter comes first, the common
    /// model is the meter's own.
    fn models(&self) -> Result<Models, Obstacle> {
        let wanted: Vec<_> = self
            .map
            .registers
            .iter()
            .flat_map(|field| &field.sunspec_models)
            .collect();
        let mut models = Models::new();
        if wanted.is_empty() {
            return Ok(models);
        }
        let mut next = Some(self.sunspec_base()? + 2);
        for _ in 0..MAX_MODELS {
            let Some(address) = next else { break };
            let [model, length] = match self.words(two_words(address), true) {
                Ok(&[a, b, c, d]) => [[a, b], [c, d]].map(u16::from_be_bytes),
                Err(Obstacle::Unasked(request)) => return Err(Obstacle::Unasked(request)),
                _ => break,
            };
            let Some(body) = address.checked_add(2).filter(|_| model != SUNSPEC_END) else {
                break;
            };
            models.insert(model, body);
            if wanted.contains(&&model) {
                return Ok(models);
            }
            next = body.checked_add(length);
        }
        let found: Vec<_> = models.keys().collect();
        Err(Obstacle::Failed(format!(
            "the device has the SunSpec models {found:?}, and none is a meter's; check --modbus-unit"
        )))
    }

    fn sunspec_base(&self) -> Result<u16, Obstacle> {
        for base in SUNSPEC_BASES {
            match self.words(two_words(base), true) {
                Ok(b"SunS") => return Ok(base),
                Err(Obstacle::Unasked(request)) => return Err(Obstacle::Unasked(request)),
                _ => {}
            }
        }
        Err(Obstacle::Failed(
            "the device has no SunSpec marker; check --modbus and --modbus-unit".into(),
        ))
    }

    /// The bytes that `wanted` asks for, out of one answer.
    fn words(&self, wanted: Request, may_be_spent: bool) -> Result<&[u8], Obstacle> {
        let usable = self
            .exchanges
            .iter()
            .filter(|exchange| may_be_spent || !exchange.is_spent);
        for Exchange {
            request, answer, ..
        } in usable.filter(|exchange| exchange.request.table == wanted.table)
        {
            match (answer, wanted.address.checked_sub(request.address)) {
                (Answer::Refused(code), _) if *request == wanted => {
                    return Err(Obstacle::Failed(format!(
                        "the device refuses to read address {} with exception {code}; check --modbus and --modbus-unit",
                        wanted.address
                    )));
                }
                (Answer::Words(bytes), Some(skipped)) => {
                    let start = 2 * usize::from(skipped);
                    if let Some(bytes) = bytes.get(start..start + 2 * usize::from(wanted.count)) {
                        return Ok(bytes);
                    }
                }
                _ => {}
            }
        }
        Err(Obstacle::Unasked(wanted))
    }
}

/// The request for `field`, unless it belongs to models that the device lacks.
fn locate(field: &Field, models: &Models) -> Option<Request> {
    match &field.sunspec_models[..] {
        [] => field.request(0),
        wanted => field.request(*wanted.iter().find_map(|model| models.get(model))?),
    }
}

fn two_words(address: u16) -> Request {
    Request {
        table: Table::Holding,
        address,
        count: 2,
    }
}

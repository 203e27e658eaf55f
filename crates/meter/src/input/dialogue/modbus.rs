//! Asks a Modbus device for its registers, again and again.

use std::io;
use std::time::Duration;

use gridseal_ports::modbus::{Answer, DEFAULT_UNIT, Framing, Map, Query, Request, Round};

use super::{Plan, fault};
use crate::agent::Until;
use crate::input::line::Line;
use crate::input::port::Port;
use crate::input::tap::Outlet;

const BAUDS: [u32; 7] = [9600, 19_200, 2400, 38_400, 115_200, 4800, 1200];
const ATTEMPTS: usize = 3;
/// Many times the longest answer.
const MAX_RECEIVED: usize = 4096;
/// The exception of a gateway whose device does not answer.
const UNANSWERED: u8 = 11;

struct Master<'a> {
    port: &'a mut dyn Port,
    outlet: &'a mut dyn Outlet,
    framing: Framing,
    unit: u8,
    timeout: Duration,
    has_heard_bytes: bool,
    /// An answer may still be on its way, and RTU would take it for that of the next request.
    is_owed_an_answer: bool,
}

pub(super) fn poll(
    port: &mut dyn Port,
    map: &Map,
    plan: &Plan,
    outlet: &mut dyn Outlet,
) -> io::Result<()> {
    let mut master = Master {
        port,
        outlet,
        framing: Framing::Rtu,
        unit: plan.how.read.live.modbus_unit.unwrap_or(DEFAULT_UNIT),
        timeout: plan.how.modbus_timeout,
        has_heard_bytes: false,
        is_owed_an_answer: false,
    };
    master.find_device(map, plan.how.line())?;
    loop {
        master.read_round(map)?;
        if plan.until == Until::Delivered {
            return Ok(());
        }
        master.discard_for(plan.period())?;
    }
}

impl Master<'_> {
    /// Leaves the line and the framing as those in which the device answers.
    fn find_device(&mut self, map: &Map, given: Option<Line>) -> io::Result<()> {
        let Some(greeting) = Round::new(map.clone()).greeting() else {
            return Ok(());
        };
        let lines = BAUDS
            .into_iter()
            .flat_map(|baud| [Line::plain(baud), Line::even(baud)]);
        let choices: Vec<_> = match (self.port.is_serial(), given) {
            (true, Some(line)) => vec![(Some(line), Framing::Rtu); ATTEMPTS],
            (true, None) => lines.map(|line| (Some(line), Framing::Rtu)).collect(),
            // A simple gateway passes RTU through.
            (false, _) => [Framing::Tcp { transaction: 0 }, Framing::Rtu]
                .map(|framing| (None, framing))
                .repeat(2),
        };
        for (line, framing) in choices {
            line.map(|line| self.port.set_line(line)).transpose()?;
            self.framing = framing;
            if self.ask(greeting)?.is_some() {
                return Ok(());
            }
        }
        Err(self.unanswered())
    }

    fn read_round(&mut self, map: &Map) -> io::Result<()> {
        let mut round = Round::new(map.clone());
        while let Some(wanted) = round.wanted().map_err(fault)? {
            if std::mem::take(&mut self.is_owed_an_answer) {
                self.discard_for(self.timeout)?;
            }
            let attempts = if wanted.is_optional { 1 } else { ATTEMPTS };
            let answered = (0..attempts).find_map(|_| self.ask(wanted.request).transpose());
            let answer = match answered.transpose()? {
                Some((answer, transcript)) => self.outlet.pass(&transcript).map(|()| answer)?,
                None if wanted.is_optional => Answer::Refused(UNANSWERED),
                None => return Err(self.unanswered()),
            };
            round.hear(wanted.request, answer);
        }
        Ok(())
    }

    /// The answer, and the bytes of both frames.
    fn ask(&mut self, request: Request) -> io::Result<Option<(Answer, Vec<u8>)>> {
        match &mut self.framing {
            Framing::Tcp { transaction } => *transaction = transaction.wrapping_add(1),
            // Silence parts one frame from the next.
            Framing::Rtu => self.discard_for(Duration::from_millis(40))?,
        }
        let query = Query {
            framing: self.framing,
            unit: self.unit,
            request,
        };
        let (asked, started, mut received) = (query.to_bytes(), self.port.now(), Vec::new());
        self.port.send(&asked)?;
        while self.port.now() - started < self.timeout && received.len() < MAX_RECEIVED {
            received.extend(self.receive()?);
            if let Some((answer, frame)) = query.find_answer(&received) {
                return Ok(Some((answer, [&asked, frame].concat())));
            }
        }
        self.is_owed_an_answer = self.framing == Framing::Rtu;
        Ok(None)
    }

    fn discard_for(&mut self, time: Duration) -> io::Result<()> {
        let started = self.port.now();
        while self.port.now() - started < time {
            self.receive()?;
        }
        Ok(())
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        self.outlet.pass(&[])?;
        let bytes = self.port.receive()?;
        self.has_heard_bytes |= !bytes.is_empty();
        Ok(bytes)
    }

    fn unanswered(&self) -> io::Error {
        let what = if self.has_heard_bytes {
            "bytes have come, but no answer"
        } else {
            "no bytes have come"
        };
        fault(format!(
            "{what} from Modbus unit {}; check the wiring, --modbus-unit, --line and --modbus-timeout",
            self.unit
        ))
    }
}

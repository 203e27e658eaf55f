//! The one way in: any byte stream to a stream of events.

use std::io::{BufReader, Read};
use std::sync::Arc;

use gridseal_protocol::reading::Reading;

use crate::green_button::GreenButton;
use crate::interval_csv::{IntervalCsv, find_header};
use crate::nem12::Nem12;
use crate::own_csv::{OwnCsv, is_own_header};
use crate::p1::P1;
use crate::sink::Sink;
use crate::sniff::{self, Decoded, Peeked};
use crate::{Equipment, Error, Format, P1Context, Problem, ReadOptions, Summary};

/// Something found in an input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Reading {
        /// The input's own id for the meter; empty if it has none.
        source: Arc<str>,
        reading: Reading,
    },
    /// Something was left out.
    Problem(Problem),
    /// Something was assumed or tolerated, and the user should know.
    Notice(String),
    /// The equipment behind a P1 port is new. Store this with or after the readings before it, and
    /// give it back in [`P1Context::equipment`], so that a swap is noticed across a restart.
    Equipment(Equipment),
}

/// Whether a parser has more to read.
#[derive(PartialEq)]
pub(crate) enum Progress {
    More,
    Done,
}

enum Parser<R> {
    P1(Box<P1<BufReader<R>>>),
    Nem12(Box<Nem12<BufReader<R>>>),
    GreenButton(Box<GreenButton<R>>),
    Csv(Box<IntervalCsv<BufReader<R>>>),
    OwnCsv(Box<OwnCsv<BufReader<R>>>),
}

/// The events of an input, in its order and in bounded memory. It ends after an error.
///
/// Once it is made, a reader of P1 takes [`WouldBlock`](std::io::ErrorKind::WouldBlock) as a pause:
/// it reports the telegram that it was holding back, and reads on.
pub struct Reader<R> {
    format: Format,
    parser: Option<Parser<Peeked<Decoded<R>>>>,
    sink: Sink,
    failure: Option<Error>,
}

impl<R: Read> Reader<R> {
    /// Reads enough of `input` to recognise it, and blocks until that much has come.
    pub fn new(input: R, options: &ReadOptions) -> Result<Self, Error> {
        Self::with_context(input, options, P1Context::default())
    }

    /// As [`Reader::new`], for an agent that has its own clock and memory.
    pub fn with_context(
        input: R,
        options: &ReadOptions,
        context: P1Context,
    ) -> Result<Self, Error> {
        let decoded = sniff::decode(input, options.table.encoding)?;
        let (format, input) = sniff::recognise(decoded, options.input_format)?;
        let mut sink = Sink::new(options.select.clone());
        let parser = match format {
            Format::P1 => Parser::P1(P1::new(BufReader::new(input), options, context).into()),
            Format::Nem12 => {
                Parser::Nem12(Nem12::open(BufReader::new(input), options, &mut sink)?.into())
            }
            Format::GreenButton => Parser::GreenButton(GreenButton::new(input).into()),
            Format::Csv => match find_header(BufReader::new(input), options)? {
                (body, _) if is_own_header(&body.header) => Parser::OwnCsv(OwnCsv(body).into()),
                (body, titles) => {
                    Parser::Csv(IntervalCsv::open(body, titles, options, &mut sink)?.into())
                }
            },
        };
        Ok(Self {
            format,
            parser: Some(parser),
            sink,
            failure: None,
        })
    }

    /// Fails with [`Error::SeveralMeters`] if the input has a second meter and none was selected.
    /// That shows only when the second is reached, after the readings before it: run [`check`]
    /// first on an input that can be read twice. A P1 port is one meter, whatever stands behind it.
    pub fn one_meter(mut self) -> Self {
        self.sink.one_meter = true;
        self
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// The summary of what has been read so far.
    pub fn summary(&self) -> Summary {
        Summary::new(self.format, &self.sink)
    }

    fn step(&mut self) -> Result<Progress, Error> {
        let sink = &mut self.sink;
        let progress = match &mut self.parser {
            Some(Parser::P1(parser)) => parser.step(sink)?,
            Some(Parser::Nem12(parser)) => parser.step(sink)?,
            Some(Parser::GreenButton(parser)) => parser.step(sink)?,
            Some(Parser::Csv(parser)) => parser.step(sink)?,
            Some(Parser::OwnCsv(parser)) => parser.step(sink)?,
            None => Progress::Done,
        };
        if progress == Progress::Done {
            sink.finish()?;
        }
        Ok(progress)
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Event, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.sink.events.is_empty() && self.parser.is_some() {
            match self.step() {
                Ok(Progress::More) => continue,
                Ok(Progress::Done) => {}
                Err(error) => self.failure = Some(error),
            }
            self.parser = None;
        }
        self.sink
            .events
            .pop_front()
            .map(Ok)
            .or_else(|| self.failure.take().map(Err))
    }
}

/// Reads as much of `input` as it takes to tell its format.
pub fn recognise(input: impl Read, options: &ReadOptions) -> Result<Format, Error> {
    let decoded = sniff::decode(input, options.table.encoding)?;
    Ok(sniff::recognise(decoded, options.input_format)?.0)
}

/// Reads all of `input` and sums its meters. `report` gets each problem and notice.
pub fn inspect(
    input: impl Read,
    options: &ReadOptions,
    mut report: impl FnMut(&dyn std::fmt::Display),
) -> Result<Summary, Error> {
    let mut reader = Reader::new(input, options)?;
    for event in &mut reader {
        match event? {
            Event::Problem(problem) => report(&problem),
            Event::Notice(notice) => report(&notice),
            Event::Reading { .. } | Event::Equipment(_) => {}
        }
    }
    Ok(reader.summary())
}

/// Reads all of `input` as one meter's, so that a file can be refused before any of it is sent.
pub fn check(input: impl Read, options: &ReadOptions) -> Result<Summary, Error> {
    let mut reader = Reader::new(input, options)?.one_meter();
    reader.try_for_each(|event| event.map(drop))?;
    Ok(reader.summary())
}

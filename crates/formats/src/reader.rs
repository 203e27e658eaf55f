//! The one way in: any byte stream to a stream of events.

use std::io::Read;
use std::sync::Arc;

use gridseal_protocol::reading::{Origin, Reading};

use crate::files::{Files, Sniffed, Source};
use crate::live::{self, Live};
use crate::sink::Sink;
use crate::sniff;
use crate::{
    Equipment, Error, Format, LiveContext, Obstacle, Problem, Provisional, ReadOptions, Summary,
};

/// Something found in an input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Reading {
        /// The input's own id for the meter; empty if it has none.
        source: Arc<str>,
        reading: Reading,
        /// Its equipment and its version, where the input gives them.
        origin: Origin,
    },
    /// Readings of a port that need the true time first. Only an unconfirmed clock gives these.
    Provisional(Provisional),
    /// Something was left out.
    Problem(Problem),
    /// Something was assumed or tolerated, and the user should know.
    Notice(String),
    /// Why a port has given no telegram so far.
    Obstacle(Obstacle),
    /// The equipment behind a port is new. Store this with or after the readings before it, and
    /// give it back in [`LiveContext::equipment`], so that a swap is noticed across a restart.
    Equipment(Equipment),
}

/// Whether a parser has more to read.
#[derive(PartialEq)]
pub(crate) enum Progress {
    More,
    Done,
}

enum Parser<R> {
    Port(Box<Live<R>>),
    Capture(Box<Live<Sniffed<R>>>),
    Files(Box<Files<R>>),
}

/// The events of an input, in bounded memory. It ends after an error, and a file's last row can
/// still cause one: run [`check`] before acting on any of its readings.
///
/// Once it is made, a reader of a live format takes [`WouldBlock`](std::io::ErrorKind::WouldBlock) as a pause:
/// it reports the telegram that it was holding back, and reads on.
pub struct Reader<R> {
    format: Format,
    parser: Option<Parser<R>>,
    sink: Sink,
    failure: Option<Error>,
}

impl<R: Read> Reader<R> {
    /// Reads enough of `input` to recognise it, and blocks until that much has come.
    pub fn new(input: R, options: &ReadOptions) -> Result<Self, Error> {
        Self::with_context(input, options, LiveContext::default())
    }

    /// As [`Reader::new`], for an agent that has its own clock and memory.
    pub fn with_context(
        input: R,
        options: &ReadOptions,
        context: LiveContext,
    ) -> Result<Self, Error> {
        let options = &options.with_profile();
        let mut sink = Sink::new(options);
        if live::reads_raw(options) {
            let port = Parser::Port(Live::new(input, options, context).into());
            return Ok(Self::of(live::presumed_format(options), port, sink));
        }
        let (is_archive, input) = sniff::is_archive(input)?;
        if is_archive {
            let (format, files) = Files::archive(input, options, &mut sink)?;
            return Ok(Self::of(format, Parser::Files(files.into()), sink));
        }
        let decoded = sniff::decode(Source::Whole(input), options.table.encoding)?;
        let (format, input) = sniff::recognise(decoded, options.input_format)?;
        let parser = match format.is_live() {
            true => Parser::Capture(Live::new(input, options, context).into()),
            false => Parser::Files(Files::one((format, input), options, &mut sink)?.into()),
        };
        Ok(Self::of(format, parser, sink))
    }

    fn of(format: Format, parser: Parser<R>, sink: Sink) -> Self {
        Self {
            format,
            parser: Some(parser),
            sink,
            failure: None,
        }
    }

    /// Fails with [`Error::SeveralMeters`] if the input has a second meter and none was selected.
    /// That shows only when the second is reached, after the readings before it: run [`check`]
    /// first on an input that can be read twice. A port is one meter, whatever stands behind it.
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
            Some(Parser::Port(parser)) => parser.step(sink, &mut self.format)?,
            Some(Parser::Capture(parser)) => parser.step(sink, &mut self.format)?,
            Some(Parser::Files(parser)) => parser.step(sink)?,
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

/// Reads as much of `input` as it takes to tell its format. An archive is not opened, and counts as CSV.
pub fn recognise(input: impl Read, options: &ReadOptions) -> Result<Format, Error> {
    if live::reads_raw(options) {
        return Ok(live::presumed_format(options));
    }
    let (false, input) = sniff::is_archive(input)? else {
        return Ok(Format::Csv);
    };
    let options = options.with_profile();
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
            Event::Obstacle(obstacle) => report(&obstacle),
            Event::Reading { .. } | Event::Provisional(_) | Event::Equipment(_) => {}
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

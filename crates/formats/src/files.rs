//! Chooses the parser for a file, and for each part of an archive in turn.

use std::collections::VecDeque;
use std::io::{self, BufReader, Read};

use crate::archive::{self, Part, PartText};
use crate::error::quoted;
use crate::green_button::GreenButton;
use crate::interval_csv::{Heading, IntervalCsv, find_header};
use crate::nem::{Nem12, Nem13};
use crate::own_csv::{OwnCsv, is_own_header};
use crate::reader::Progress;
use crate::sink::Sink;
use crate::sniff::{self, Decoded, Peeked};
use crate::table::MAX_TITLE_LINES;
use crate::{Error, Format, ReadOptions, TableOptions};

/// One type for both, so that the program has each parser once.
pub(crate) enum Source<R> {
    Whole(Peeked<R>),
    Part(Box<PartText>),
}

impl<R: Read> Read for Source<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Whole(input) => input.read(buffer),
            Self::Part(input) => input.read(buffer),
        }
    }
}

/// An input that has been decoded and recognised.
pub(crate) type Sniffed<R> = Peeked<Decoded<Source<R>>>;

enum Parser<R> {
    Nem12(Box<Nem12<BufReader<Sniffed<R>>>>),
    Nem13(Box<Nem13<BufReader<Sniffed<R>>>>),
    GreenButton(Box<GreenButton<Sniffed<R>>>),
    Csv(Box<IntervalCsv<BufReader<Sniffed<R>>>>),
    OwnCsv(Box<OwnCsv<BufReader<Sniffed<R>>>>),
}

impl<R: Read> Parser<R> {
    /// `part` is a part's title, and whether it is a sheet. `None` for text that has nothing like readings in it.
    fn open(
        (format, input): (Format, Sniffed<R>),
        part: Option<(&str, bool)>,
        options: &ReadOptions,
        sink: &mut Sink,
    ) -> Result<Option<Self>, Error> {
        Ok(Some(match format {
            Format::Nem12 => Self::Nem12(Nem12::open(BufReader::new(input), options, sink)?.into()),
            Format::Nem13 => Self::Nem13(Nem13::open(BufReader::new(input), options, sink)?.into()),
            Format::GreenButton => Self::GreenButton(GreenButton::new(input, options).into()),
            Format::Csv => match find_header(BufReader::new(input), options)? {
                Heading::Table(body, _) if is_own_header(&body.header) => {
                    Self::OwnCsv(OwnCsv(body).into())
                }
                Heading::Table(mut body, titles) => {
                    let (title, is_sheet) = part.unzip();
                    body.has_true_cells = is_sheet == Some(true);
                    Self::Csv(IntervalCsv::open(body, titles, title, options, sink)?.into())
                }
                Heading::Prose => return Ok(None),
                Heading::Unknown => return Err(no_header()),
            },
            _live => {
                let advice = "a port's capture is not read from an archive; unpack it";
                return Err(Error::Unreadable(advice.into()));
            }
        }))
    }

    fn step(&mut self, sink: &mut Sink) -> Result<Progress, Error> {
        match self {
            Self::Nem12(parser) => parser.step(sink),
            Self::Nem13(parser) => parser.step(sink),
            Self::GreenButton(parser) => parser.step(sink),
            Self::Csv(parser) => parser.step(sink),
            Self::OwnCsv(parser) => parser.step(sink),
        }
    }
}

fn no_header() -> Error {
    Error::Unreadable(format!(
        "the input is not P1, NEM12, NEM13, Green Button or another known format, and none of its \
         first {MAX_TITLE_LINES} lines is a CSV header with a time and a value; name or number the \
         columns with --time-column and --import-column"
    ))
}

/// A file, or the parts of an archive, read as one input.
pub(crate) struct Files<R> {
    parser: Option<Parser<R>>,
    /// The name of the part that is being read.
    name: Option<String>,
    parts: VecDeque<Part>,
    options: ReadOptions,
}

impl<R: Read> Files<R> {
    pub(crate) fn one(
        (format, input): (Format, Sniffed<R>),
        options: &ReadOptions,
        sink: &mut Sink,
    ) -> Result<Self, Error> {
        let parser = Parser::open((format, input), None, options, sink)?.ok_or_else(no_header)?;
        Ok(Self {
            parser: Some(parser),
            name: None,
            parts: VecDeque::new(),
            options: options.clone(),
        })
    }

    /// Also returns the format of the first part.
    pub(crate) fn archive(
        input: impl Read,
        options: &ReadOptions,
        sink: &mut Sink,
    ) -> Result<(Format, Self), Error> {
        let parts = archive::parts(input, options.part.as_deref(), sink)?;
        sink.losses.has_parts = parts.len() > 1;
        let mut files = Self {
            parser: None,
            name: None,
            parts: parts.into(),
            options: options.clone(),
        };
        let format = files
            .open_next(sink)
            .map_err(|error| files.explain(error, sink))?;
        Ok((format.ok_or_else(no_header)?, files))
    }

    /// Opens the next part that has readings, if there is one, and returns its format.
    fn open_next(&mut self, sink: &mut Sink) -> Result<Option<Format>, Error> {
        self.parser = None;
        while let Some(part) = self.parts.pop_front() {
            let name = self.name.insert(quoted(&part.name));
            let (mut options, is_sheet) = (self.options.clone(), part.is_sheet());
            if is_sheet {
                options.table = TableOptions {
                    encoding: None,
                    delimiter: Some(','),
                };
            }
            let title = part.title().to_owned();
            let Some(text) = part.open(options.csv.decimal)? else {
                continue;
            };
            let decoded = sniff::decode(Source::Part(text.into()), options.table.encoding)?;
            let (format, input) = sniff::recognise(decoded, options.input_format)?;
            if sink.losses.has_parts {
                sink.notice(format!("reading {name}"));
            }
            self.parser = Parser::open((format, input), Some((&title, is_sheet)), &options, sink)?;
            match self.parser {
                Some(_) => return Ok(Some(format)),
                None => sink.notice(format!("{name} has no table of readings")),
            }
        }
        Ok(None)
    }

    /// Says in which of several parts `error` arose.
    fn explain(&self, error: Error, sink: &Sink) -> Error {
        let Some(name) = self.name.as_ref().filter(|_| sink.losses.has_parts) else {
            return error;
        };
        match error {
            Error::Ambiguous { doubt, flag } => {
                Error::ambiguous(format!("in {name}, {doubt}"), flag)
            }
            Error::Limit(cause) => Error::Limit(format!("in {name}, {cause}")),
            Error::Unreadable(cause) => Error::Unreadable(format!(
                "in {name}, {cause}; --part NAME reads one file or sheet alone"
            )),
            other => other,
        }
    }

    pub(crate) fn step(&mut self, sink: &mut Sink) -> Result<Progress, Error> {
        let Some(parser) = &mut self.parser else {
            let readings = sink.tally.readings();
            return sink
                .losses
                .check_unreadable(readings)
                .map(|()| Progress::Done);
        };
        let outcome = parser.step(sink).and_then(|progress| match progress {
            Progress::More => Ok(()),
            Progress::Done => sink
                .losses
                .check(None)
                .and_then(|()| self.open_next(sink))
                .map(drop),
        });
        outcome.map_err(|error| self.explain(error, sink))?;
        Ok(Progress::More)
    }
}

//! What stops a read, and what only costs a row.

use std::{fmt, io};

/// Why an input cannot be read any further. The message is complete: one line, fit to show.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot read the input: {0}")]
    Io(io::Error),
    /// The input can be read in more than one way.
    #[error("{doubt}; pass {flag}")]
    Ambiguous {
        doubt: String,
        /// The flag that settles it, with the values it takes.
        flag: String,
    },
    /// A stated limit was passed.
    #[error("{0}")]
    Limit(String),
    /// The input is of no known format, or is broken beyond a single row.
    #[error("{0}")]
    Unreadable(String),
    #[error("the input holds several meters ({0}); choose one with --select ID")]
    SeveralMeters(MeterList),
    #[error("--select {wanted:?} matches no meter in the input, which names {found}")]
    NoSuchMeter { wanted: String, found: MeterList },
}

impl Error {
    pub(crate) fn ambiguous(doubt: impl Into<String>, flag: impl Into<String>) -> Self {
        let (doubt, flag) = (doubt.into(), flag.into());
        Self::Ambiguous { doubt, flag }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        // What unpacks an archive can only refuse it through `Read`.
        error.downcast().unwrap_or_else(Self::Io)
    }
}

/// The first few meter ids of an input.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MeterList {
    pub ids: Vec<String>,
    /// The input has further ids.
    pub more: bool,
}

impl MeterList {
    const MAX_IDS: usize = 20;

    pub(crate) fn add(&mut self, id: &str) {
        if self.more || id.is_empty() || self.ids.iter().any(|known| known == id) {
            return;
        }
        match self.ids.len() {
            Self::MAX_IDS => self.more = true,
            _ => self.ids.push(id.to_owned()),
        }
    }
}

impl fmt::Display for MeterList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.ids.is_empty() {
            return f.write_str("none");
        }
        let more = if self.more { " and more" } else { "" };
        let ids: Vec<_> = self
            .ids
            .iter()
            .map(|id| id.escape_debug().to_string())
            .collect();
        write!(f, "{}{more}", ids.join(", "))
    }
}

/// Part of the input that was left out. Reading goes on after it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} {line}: {message}", self.counted_in())]
pub struct Problem {
    pub kind: ProblemKind,
    /// Counted from 1; for a dropped frame, the offset of its first byte.
    pub line: u64,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProblemKind {
    /// A row, or one value in it, could not be read.
    BadRow,
    /// A telegram of text was damaged.
    DroppedTelegram,
    /// A frame of a protocol without lines was damaged, or could not be opened.
    DroppedFrame,
    /// A reading disagrees with an earlier one for the same time.
    Conflict,
}

impl Problem {
    fn counted_in(&self) -> &'static str {
        match self.kind {
            ProblemKind::DroppedFrame => "byte",
            _ => "line",
        }
    }

    pub(crate) fn new(kind: ProblemKind, line: u64, message: impl Into<String>) -> Self {
        let message = message.into();
        Self {
            kind,
            line,
            message,
        }
    }

    pub(crate) fn bad_row(line: u64, message: impl Into<String>) -> Self {
        Self::new(ProblemKind::BadRow, line, message)
    }
}

/// Input text made short and safe for a message.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(48) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}

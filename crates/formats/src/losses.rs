//! How much of a file may be left out before its total cannot be trusted.

use crate::{Error, Problem};

/// Unreadable rows pass, as footers and damage must, up to this many or one for 100 readings.
const BAD_ROWS: u64 = 10;

#[derive(Default)]
pub(crate) struct Losses {
    /// The user accepts any loss.
    is_allowed: bool,
    /// The input is several files or sheets, of which the user may want one.
    pub(crate) has_parts: bool,
    /// Sound values that were dropped, those of one row and time counting as one.
    dropped: u64,
    is_no_stray_allowed: bool,
    last: Option<(u64, u32)>,
    /// The problem that best explains them, with the flag that it calls for.
    cause: Option<(Problem, Option<&'static str>)>,
    unreadable: u64,
    first_unreadable: Option<Problem>,
}

impl Losses {
    pub(crate) fn new(is_allowed: bool) -> Self {
        Self {
            is_allowed,
            ..Self::default()
        }
    }

    /// Notes a sound value that does not fit the others, with its time if that is known.
    pub(crate) fn dropped(
        &mut self,
        problem: &Problem,
        time: Option<u32>,
        flag: Option<&'static str>,
    ) {
        let place = time.map(|time| (problem.line, time));
        if place.is_none() || place != self.last {
            self.dropped += 1;
        }
        self.last = place;
        if self
            .cause
            .as_ref()
            .is_none_or(|(_, known)| known.is_none() && flag.is_some())
        {
            self.cause = Some((problem.clone(), flag));
        }
    }

    pub(crate) fn allow_no_stray(&mut self) {
        self.is_no_stray_allowed = true;
    }

    pub(crate) fn unreadable(&mut self, problem: &Problem) {
        self.unreadable += 1;
        self.first_unreadable.get_or_insert_with(|| problem.clone());
    }

    /// Whether more than a stray row has been dropped, so that the read is bound to fail.
    pub(crate) fn are_too_many(&self) -> bool {
        self.dropped > u64::from(!self.is_no_stray_allowed) && !self.is_allowed
    }

    /// Fails if more than a stray row has been dropped. `advice` names flags that may keep them.
    pub(crate) fn check(&self, advice: Option<&str>) -> Result<(), Error> {
        let Some((problem, flag)) = self.cause.as_ref().filter(|_| self.are_too_many()) else {
            return Ok(());
        };
        let doubt = match self.dropped {
            1 => format!("a value would be left out, on {problem}"),
            count => format!("at least {count} values would be left out, as on {problem}"),
        };
        Err(self.refusal(doubt, flag.or(advice)))
    }

    /// Fails if too much could not be read, beside the `readings` that could.
    pub(crate) fn check_unreadable(&self, readings: u64) -> Result<(), Error> {
        let is_too_much = self.unreadable > BAD_ROWS.max(readings / 100) && !self.is_allowed;
        match &self.first_unreadable {
            Some(first) if is_too_much && readings > 0 => {
                let doubt = format!(
                    "{} rows or values cannot be read, as on {first}",
                    self.unreadable
                );
                Err(self.refusal(doubt, None))
            }
            _ => Ok(()),
        }
    }

    fn refusal(&self, doubt: String, advice: Option<&str>) -> Error {
        let part = self
            .has_parts
            .then_some("--part NAME to read one file or sheet");
        let flags = [
            part,
            advice,
            Some("--allow-dropped-rows to go on without them"),
        ];
        Error::ambiguous(
            doubt,
            Vec::from_iter(flags.into_iter().flatten()).join("; or "),
        )
    }
}

//! Dates and times as people write them.

use jiff::SignedDuration;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;

use crate::DateOrder;
use crate::decimal::Decimal;
use crate::time::{DAY, HOUR, instant};

/// What one cell says about a time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Stamp {
    pub(super) date: Option<WrittenDate>,
    /// Seconds since midnight, up to 24:00.
    pub(super) clock: Option<u32>,
    pub(super) offset: Option<Offset>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum WrittenDate {
    Known(Date),
    /// Three numbers whose order the cell does not give.
    Numbers {
        parts: [i16; 3],
        dotted: bool,
    },
}

impl WrittenDate {
    pub(super) fn read(self, order: Option<DateOrder>) -> Option<Date> {
        match (self, order) {
            (Self::Known(date), _) => Some(date),
            (
                Self::Numbers {
                    parts: [d, m, y], ..
                },
                Some(DateOrder::Dmy),
            )
            | (
                Self::Numbers {
                    parts: [m, d, y], ..
                },
                Some(DateOrder::Mdy),
            )
            | (
                Self::Numbers {
                    parts: [y, m, d], ..
                },
                Some(DateOrder::Ymd),
            ) => date(y, m, d),
            (_, None) => None,
        }
    }
}

impl Stamp {
    pub(super) fn parse(text: &str) -> Option<Self> {
        Self::from_number(text).or_else(|| {
            let mut scanner = Scanner(text);
            let date = scanner.attempt(Scanner::date);
            // Hungarian and Croatian dates end with a dot.
            if date.is_some() {
                scanner.eat(&['.']);
            }
            scanner.skip(&[' ', ',', 'T', 't', '_', '\u{a0}']);
            let clock = scanner.attempt(Scanner::clock);
            let offset = clock.and_then(|_| scanner.attempt(Scanner::offset));
            let is_whole = scanner.0.is_empty() && (date.is_some() || clock.is_some());
            is_whole.then_some(Self {
                date,
                clock,
                offset,
            })
        })
    }

    /// A stamp, or two in one cell, such as `00:00 - 00:15`.
    pub(super) fn parse_range(text: &str) -> Option<(Self, Option<Self>)> {
        const NO_BREAK_SPACES: [char; 2] = ['\u{a0}', '\u{202f}'];
        if !text.is_ascii() && text.contains(NO_BREAK_SPACES) {
            return Self::parse_range(&text.replace(NO_BREAK_SPACES, " "));
        }
        // Without a date or seconds, what follows a dash is an end and not an offset.
        let dash = if text.len() <= "00:00-00:15".len() && text.contains(':') {
            "-"
        } else {
            " - "
        };
        let halves = text.split_once(dash);
        if halves.is_none()
            && let Some(stamp) = Self::parse(text)
        {
            return Some((stamp, None));
        }
        let mut words = [" to ", " bis ", " tot ", " à ", " au ", "–"].into_iter();
        let (start, end) = halves.or_else(|| words.find_map(|word| text.split_once(word)))?;
        let (start, end) = (Self::parse(start.trim())?, Self::parse(end.trim())?);
        Some(match (start.clock, end.date) {
            (None, None) => (
                Self {
                    date: start.date,
                    ..end
                },
                None,
            ),
            _ => (start, Some(end)),
        })
    }

    /// Unix seconds or milliseconds, `YYYYMMDDhhmm[ss]`, or a spreadsheet's count of days.
    fn from_number(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
        if !whole
            .bytes()
            .chain(fraction.bytes())
            .all(|byte| byte.is_ascii_digit())
        {
            return None;
        }
        let number: i64 = whole.parse().ok()?;
        let utc = |seconds| Offset::UTC.to_datetime(instant(seconds));
        let (wall, offset) = match whole.len() {
            5 if (30_000..70_000).contains(&number) => {
                const DAYS_BEFORE_1970: i64 = 25_569;
                let minutes = Decimal::parse(&format!(".{fraction}"))?.scaled(24 * 60, 1)? as i64;
                (
                    utc((number - DAYS_BEFORE_1970) * i64::from(DAY) + minutes * 60),
                    None,
                )
            }
            9 | 10 => (utc(number), Some(Offset::UTC)),
            13 => (utc(number / 1000), Some(Offset::UTC)),
            12 | 14 => return Self::parse(&format!("{}T{}", &whole[..8], &whole[8..])),
            _ => return None,
        };
        let clock = wall.time().duration_since(Time::midnight()).as_secs() as u32;
        Some(Self {
            date: Some(WrittenDate::Known(wall.date())),
            clock: Some(clock),
            offset,
        })
    }

    /// The time of day, if the stamp has one other than the midnight that a spreadsheet adds to a date.
    pub(super) fn time_of_day(self) -> Option<u32> {
        self.clock
            .filter(|clock| *clock > 0 || self.offset.is_some() || self.date.is_none())
    }

    /// The wall-clock time, if the stamp has a real date.
    pub(super) fn wall(self, order: Option<DateOrder>) -> Option<DateTime> {
        let midnight = self.date?.read(order)?.to_datetime(Time::midnight());
        midnight
            .checked_add(SignedDuration::from_secs(self.clock.unwrap_or(0).into()))
            .ok()
    }
}

fn date(year: i16, month: i16, day: i16) -> Option<Date> {
    let century = match year {
        0..70 => 2000,
        70..100 => 1900,
        _ => 0,
    };
    Date::new(year + century, month.try_into().ok()?, day.try_into().ok()?).ok()
}

/// The text that is still to be read.
#[derive(Clone, Copy)]
struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    /// Consumes nothing if `read` fails.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut copy = *self;
        read(&mut copy).inspect(|_| *self = copy)
    }

    fn skip(&mut self, marks: &[char]) {
        self.0 = self.0.trim_start_matches(marks);
    }

    fn eat(&mut self, marks: &[char]) -> bool {
        self.0
            .strip_prefix(marks)
            .map(|rest| self.0 = rest)
            .is_some()
    }

    fn take(&mut self, wanted: fn(&u8) -> bool) -> &'a str {
        let (taken, rest) = self.0.split_at(self.0.bytes().take_while(wanted).count());
        self.0 = rest;
        taken
    }

    fn digits(&mut self) -> &'a str {
        self.take(u8::is_ascii_digit)
    }

    /// The position in `names` of the next word, which may be cut to three letters.
    fn name(&mut self, names: &str) -> Option<i16> {
        let word = self.take(u8::is_ascii_alphabetic).to_ascii_lowercase();
        let mut names = names.split(' ').filter(|_| word.len() >= 3);
        names
            .position(|name| name.starts_with(&word))
            .map(|index| index as i16)
    }

    fn month(&mut self) -> Option<i16> {
        let months =
            "january february march april may june july august september october november december";
        self.name(months).map(|index| index + 1)
    }

    fn date(&mut self) -> Option<WrittenDate> {
        const MARKS: &[char] = &['-', '/', '.', ' ', ','];
        if self.0.starts_with(char::is_alphabetic) {
            self.attempt(|s| s.name("monday tuesday wednesday thursday friday saturday sunday"));
            self.skip(MARKS);
        }
        let mut parts = [0; 3];
        let (mut named_month, mut year_first, mut dotted) = (None, false, false);
        for (index, part) in parts.iter_mut().enumerate() {
            if index > 0 {
                dotted = self.0.starts_with('.');
                self.eat(MARKS).then_some(())?;
                self.skip(&[' ']);
            }
            let digits = self.digits();
            *part = match (digits.len(), index) {
                (0, 0 | 1) => {
                    named_month = Some(index);
                    self.month()?
                }
                (8, 0) => {
                    let [y, m, d] = [&digits[..4], &digits[4..6], &digits[6..]].map(str::parse);
                    return date(y.ok()?, m.ok()?, d.ok()?).map(WrittenDate::Known);
                }
                (1 | 2, _) | (4, 0 | 2) => digits.parse().ok()?,
                _ => return None,
            };
            year_first |= index == 0 && digits.len() == 4;
        }
        let written = WrittenDate::Numbers { parts, dotted };
        let order = match named_month {
            _ if year_first => DateOrder::Ymd,
            Some(0) => DateOrder::Mdy,
            Some(_) => DateOrder::Dmy,
            None => return Some(written),
        };
        written.read(Some(order)).map(WrittenDate::Known)
    }

    fn clock(&mut self) -> Option<u32> {
        let digits = self.digits();
        let mut parts = [digits, "0", "0"];
        let mut has_minutes = true;
        match digits.len() {
            4 => parts = [&digits[..2], &digits[2..], "0"],
            6 => parts = [&digits[..2], &digits[2..4], &digits[4..]],
            1 | 2 if self.eat(&[':', '.', 'h']) => {
                parts[1] = Some(self.digits()).filter(|minutes| minutes.len() == 2)?;
                if self.eat(&[':', '.']) {
                    parts[2] = Some(self.digits()).filter(|seconds| seconds.len() == 2)?;
                    if self.eat(&['.', ',']) {
                        self.digits();
                    }
                }
            }
            1 | 2 => has_minutes = false,
            _ => return None,
        }
        let [hour, minute, second] = parts.map(|part| part.parse::<u32>().ok());
        let hour = match (self.attempt(Self::is_afternoon), hour?) {
            (None, hour) if has_minutes => hour,
            (Some(afternoon), hour @ 0..=12) => hour % 12 + 12 * u32::from(afternoon),
            _ => return None,
        };
        let clock = hour * HOUR + minute.filter(|m| *m < 60)? * 60 + second.filter(|s| *s < 60)?;
        (clock <= DAY).then_some(clock)
    }

    fn is_afternoon(&mut self) -> Option<bool> {
        self.skip(&[' ', '\u{a0}', '\u{202f}']);
        let afternoon = self.eat(&['p', 'P']);
        (afternoon || self.eat(&['a', 'A'])).then_some(())?;
        self.skip(&['.', ' ']);
        self.eat(&['m', 'M']).then_some(())?;
        self.skip(&['.']);
        Some(afternoon)
    }

    fn offset(&mut self) -> Option<Offset> {
        self.skip(&[' ']);
        // Abbreviations that mean different things in different countries are not here.
        let named = match self.take(u8::is_ascii_alphabetic) {
            "" => None,
            "Z" | "z" | "UTC" | "GMT" => Some(0),
            "CET" | "MEZ" => Some(1),
            "CEST" | "MESZ" | "EET" => Some(2),
            "EEST" => Some(3),
            "AEST" => Some(10),
            "AEDT" => Some(11),
            _ => return None,
        };
        let is_west = self.eat(&['-', '−']);
        if !is_west && !self.eat(&['+']) {
            return Offset::from_hours(named?).ok();
        }
        let (hours, minutes) = match self.digits() {
            digits if digits.len() == 4 => digits.split_at(2),
            digits if self.eat(&[':']) => (digits, self.digits()),
            digits => (digits, "0"),
        };
        let hours = hours
            .parse::<u8>()
            .ok()
            .filter(|hours| *hours <= 14 && named.unwrap_or(0) == 0)?;
        let minutes = minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)?;
        let seconds = i32::from(hours) * 3600 + i32::from(minutes) * 60;
        // A zone name in brackets, as in RFC 9557, adds nothing to the offset.
        if self.0.starts_with('[') && self.0.ends_with(']') {
            self.0 = "";
        }
        Offset::from_seconds(if is_west { -seconds } else { seconds }).ok()
    }
}

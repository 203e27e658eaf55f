//! One object of a telegram of text: a code, and values in brackets.

use crate::telegram::Code;

pub(super) struct Object<'a> {
    /// As it was written.
    pub(super) name: &'a str,
    /// Absent if the name is not that of a present value.
    pub(super) code: Option<Code>,
    /// At least one.
    pub(super) values: Vec<&'a str>,
}

impl<'a> Object<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        let (name, values) = text.strip_suffix(')')?.split_once('(')?;
        let is_name = name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-:.*&".contains(&byte));
        is_name.then(|| Self {
            name,
            code: present_code(name),
            values: values.split(")(").collect(),
        })
    }

    /// Whether it is named as P1 names all: by five numbers, no more and no fewer.
    pub(super) fn has_p1_name(&self) -> bool {
        let numbers: Vec<_> = self.name.split(['-', ':', '.']).collect();
        numbers.len() == 5 && numbers.iter().all(|number| number.parse::<u8>().is_ok())
    }
}

/// The text of each object. One may go on in the next line, and a line may have several.
pub(super) fn split_objects<'a>(lines: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut objects: Vec<String> = Vec::new();
    for piece in lines
        .flat_map(|line| line.split_inclusive(')'))
        .map(str::trim)
    {
        match objects.last_mut() {
            Some(last) if piece.starts_with(['(', ')']) => last.push_str(piece),
            _ if piece.is_empty() => {}
            _ => objects.push(piece.to_owned()),
        }
    }
    objects
}

/// Reads `1-0:1.8.0*255`, of which `1.8` is enough. A last group other than 255 marks a past
/// billing period.
pub(crate) fn present_code(name: &str) -> Option<Code> {
    let number = |text: &str| match text {
        "C" => Some(96),
        "F" => Some(97),
        _ => text.parse::<u8>().ok(),
    };
    let (medium, rest) = name
        .split_once(':')
        .map_or((None, name), |(medium, rest)| (Some(medium), rest));
    let (rest, period) = rest.split_once(['*', '&']).unwrap_or((rest, "255"));
    let numbers: Option<Vec<_>> = rest.split('.').map(number).collect();
    let [c, d, e] = match (&numbers?[..], period) {
        (&[c, d], "255") => [c, d, 0],
        (&[c, d, e] | &[c, d, e, 255], "255") => [c, d, e],
        _ => return None,
    };
    let (a, b) = match medium {
        Some(medium) => medium
            .split_once('-')
            .and_then(|(a, b)| number(a).zip(number(b)))?,
        None => (u8::from(c < 96), 0),
    };
    Some([a, b, c, d, e])
}

/// Whether `line` begins with a code and its opening bracket, such as `1-0:1.8.1(` or `C.1(`.
pub(super) fn starts_object(line: &[u8]) -> bool {
    let is_in_name = |byte: &&u8| byte.is_ascii_digit() || b"CF-:.*&".contains(byte);
    let (name, rest) = line.split_at(line.iter().take_while(is_in_name).count());
    name.len() >= 3 && name.contains(&b'.') && rest.starts_with(b"(")
}

//! Matches a header or a label against lists of words.
//!
//! In a list, `word` matches a whole word, `word*` also matches inside a longer one, and `two_words`
//! matches those words in a row.

use std::sync::OnceLock;

use crate::table::fold;

/// A header or label, ready to be matched.
pub(super) struct Words {
    /// In lower case, joined by underscores.
    text: String,
    letters: Letters,
}

/// A bit for each letter in a text. Most entries of a list are ruled out by this alone.
type Letters = u64;

fn letters(text: &str) -> Letters {
    text.bytes().fold(0, |bits, byte| bits | 1 << (byte % 64))
}

/// A long list, which is split only once.
pub(super) struct List {
    text: &'static str,
    entries: OnceLock<Vec<(Letters, &'static str)>>,
}

pub(super) const fn list(text: &'static str) -> List {
    let entries = OnceLock::new();
    List { text, entries }
}

impl Words {
    pub(super) fn new(text: &str) -> Self {
        let mut spaced = String::new();
        for piece in text.split([' ', '_', '/', '(', ')', '[', ']']) {
            // Metering's signs for active energy and power, which would be lost as marks.
            let piece = match piece {
                "+A" | "A+" | "+P" | "P+" => "import",
                "-A" | "A-" | "-P" | "P-" => "export",
                other => other,
            };
            // A capital after two small letters starts a word, as in ReadDate but not in kWh.
            let mut small = 0;
            for c in piece.chars() {
                if c.is_uppercase() && small >= 2 {
                    spaced.push(' ');
                }
                small = if c.is_lowercase() { small + 1 } else { 0 };
                spaced.push(c);
            }
            spaced.push(' ');
        }
        Self::joined(Vec::from_iter(fold(&spaced).split_whitespace()).join("_"))
    }

    fn joined(text: String) -> Self {
        let letters = letters(&text);
        Self { text, letters }
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    pub(super) fn each(&self) -> impl Iterator<Item = Self> {
        self.text.split('_').map(|word| Self::joined(word.into()))
    }

    pub(super) fn is_number(&self) -> bool {
        self.text.bytes().all(|byte| byte.is_ascii_digit())
    }

    /// For a short list.
    pub(super) fn has(&self, list: &str) -> bool {
        list.split_ascii_whitespace()
            .any(|entry| self.matches(entry))
    }

    pub(super) fn has_any(&self, lists: &[&List]) -> bool {
        lists.iter().any(|list| self.is_in(list))
    }

    pub(super) fn is_in(&self, list: &List) -> bool {
        let entry = |entry: &'static str| (letters(entry.trim_end_matches('*')), entry);
        let split = || list.text.split_ascii_whitespace().map(entry).collect();
        (list.entries.get_or_init(split).iter())
            .any(|(letters, entry)| letters & !self.letters == 0 && self.matches(entry))
    }

    fn matches(&self, entry: &str) -> bool {
        let text = self.text.as_bytes();
        let is_edge = |index: usize| text.get(index).is_none_or(|byte| *byte == b'_');
        let stem = entry.strip_suffix('*');
        let wanted = stem.unwrap_or(entry).as_bytes();
        text.windows(wanted.len())
            .enumerate()
            .any(|(start, window)| {
                window.iter().eq(wanted)
                    && (stem.is_some()
                        || is_edge(start.wrapping_sub(1)) && is_edge(start + wanted.len()))
            })
    }
}

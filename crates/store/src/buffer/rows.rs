//! Rows in memory, in order. There are millions of small ones, so they are packed into pages.

use std::cmp::{Ordering, Reverse};
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::Range;

use super::bytes::{put_field, put_number, shared_length, take_field, take_number};

const PAGE_BYTES: usize = 2048;
/// About what a page takes beside its rows.
const PAGE_OVERHEAD: usize = 128;

/// Tells two successive logs apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Generation(bool);

impl Generation {
    pub(super) fn other(self) -> Self {
        Self(!self.0)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    /// That of the log in which it was last written.
    pub(super) generation: Generation,
    /// `None` if it is deleted.
    pub(crate) value: Option<&'a [u8]>,
}

#[derive(Default)]
pub(crate) struct Rows {
    /// By a floor: a key that is no greater than any in the page, and greater than all before it.
    pages: BTreeMap<Vec<u8>, Vec<u8>>,
    bytes: usize,
}

/// A key, as how much of its page's floor it begins with and what follows. Since no key is below
/// the floor, these sort as the keys do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ShortKey<'a>(Reverse<usize>, &'a [u8]);

impl<'a> ShortKey<'a> {
    fn new(floor: &[u8], key: &'a [u8]) -> Self {
        let shared = shared_length(floor, key);
        Self(Reverse(shared), &key[shared..])
    }

    fn in_full(self, floor: &[u8]) -> Vec<u8> {
        [&floor[..self.0.0], self.1].concat()
    }
}

impl Rows {
    /// About how much memory they take.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<Row<'_>> {
        let (floor, page) = self.page_of(key)?;
        find(page, ShortKey::new(floor, key)).1
    }

    /// Those from `start` and before `end`, which is not below `start`.
    pub(crate) fn range<'a>(
        &'a self,
        start: &'a [u8],
        end: Option<&'a [u8]>,
    ) -> impl DoubleEndedIterator<Item = (Vec<u8>, Row<'a>)> {
        let first = self.page_of(start).map_or(start, |(floor, _)| floor);
        let floors = (Included(first), end.map_or(Unbounded, Excluded));
        let pages = self.pages.range::<[u8], _>(floors);
        pages.flat_map(move |(floor, page)| {
            let offset = |key: &[u8]| find(page, ShortKey::new(floor, key)).0.start;
            let from = offset(start.max(floor.as_slice()));
            let mut within = &page[from..end.map_or(page.len(), offset)];
            let rows: Vec<_> = std::iter::from_fn(|| take_row(&mut within)).collect();
            rows.into_iter()
                .map(move |(key, row)| (key.in_full(floor), row))
        })
    }

    /// Says whether there was a row of that key.
    pub(super) fn insert(&mut self, key: &[u8], row: Row) -> bool {
        self.replace(key, Some(row))
    }

    pub(super) fn remove(&mut self, key: &[u8]) {
        self.replace(key, None);
    }

    fn page_of(&self, key: &[u8]) -> Option<(&[u8], &[u8])> {
        let mut no_later = self.pages.range::<[u8], _>((Unbounded, Included(key)));
        let (floor, page) = no_later.next_back()?;
        Some((floor, page))
    }

    fn replace(&mut self, key: &[u8], row: Option<Row>) -> bool {
        let mut no_later = self.pages.range_mut::<[u8], _>((Unbounded, Included(key)));
        let Some((floor, page)) = no_later.next_back() else {
            self.add_page(Vec::new(), Vec::new());
            return self.replace(key, row);
        };
        let (key, mut packed) = (ShortKey::new(floor, key), Vec::new());
        if let Some(row) = row {
            put_row(&mut packed, key, row);
        }
        let (place, _) = find(page, key);
        let was_there = !place.is_empty();
        self.bytes = self.bytes + packed.len() - place.len();
        if packed.len() == place.len() {
            page[place].copy_from_slice(&packed);
        } else {
            *page = [&page[..place.start], &packed, &page[place.end..]].concat();
        }
        if page.is_empty() {
            let floor = floor.clone();
            self.pages.remove(&floor);
            self.bytes -= PAGE_OVERHEAD;
        } else if page.len() > PAGE_BYTES {
            let before = page.len();
            if let Some((floor, upper)) = split(floor, page) {
                self.bytes -= before - page.len();
                self.add_page(floor, upper);
            }
        }
        was_there
    }

    fn add_page(&mut self, floor: Vec<u8>, page: Vec<u8>) {
        self.bytes += PAGE_OVERHEAD + page.len();
        self.pages.insert(floor, page);
    }
}

/// Takes the upper half out of a page of several rows, and returns it with its floor.
fn split(floor: &[u8], page: &mut Vec<u8>) -> Option<(Vec<u8>, Vec<u8>)> {
    let mut rest = &page[..];
    take_row(&mut rest)?;
    let mut upper = rest;
    while upper.len() > page.len() / 2 && take_row(&mut rest).is_some() && !rest.is_empty() {
        upper = rest;
    }
    let (kept, mut first) = (page.len() - upper.len(), upper);
    let (new_floor, mut new_page) = (take_row(&mut first)?.0.in_full(floor), Vec::new());
    while let Some((key, row)) = take_row(&mut upper) {
        let key = key.in_full(floor);
        put_row(&mut new_page, ShortKey::new(&new_floor, &key), row);
    }
    *page = page[..kept].to_vec();
    Some((new_floor, new_page.as_slice().to_vec()))
}

/// Where in `page` the row of `key` is or would go, and that row.
fn find<'a>(page: &'a [u8], key: ShortKey) -> (Range<usize>, Option<Row<'a>>) {
    let (mut rest, mut start) = (page, 0);
    while let Some((found, row)) = take_row(&mut rest) {
        let end = page.len() - rest.len();
        match found.cmp(&key) {
            Ordering::Less => start = end,
            Ordering::Equal => return (start..end, Some(row)),
            Ordering::Greater => break,
        }
    }
    (start..start, None)
}

fn put_row(page: &mut Vec<u8>, ShortKey(Reverse(shared), rest): ShortKey, row: Row) {
    let value = row.value.unwrap_or_default();
    let flags = usize::from(row.generation.0) << 1 | usize::from(row.value.is_some());
    page.reserve(rest.len() + value.len() + 8);
    put_number(page, shared << 2 | flags);
    put_field(page, rest);
    put_field(page, value);
}

fn take_row<'a>(page: &mut &'a [u8]) -> Option<(ShortKey<'a>, Row<'a>)> {
    let head = take_number(page)?;
    let key = ShortKey(Reverse(head >> 2), take_field(page)?);
    let row = Row {
        generation: Generation(head & 2 != 0),
        value: Some(take_field(page)?).filter(|_| head & 1 != 0),
    };
    Some((key, row))
}

//! Tables, their keys, and ranges of keys.

use std::marker::PhantomData;

use crate::disk::Direction;

/// An ordered map from bytes to values of one protobuf type. Its name is part of the stored format.
pub struct Table<V> {
    pub(crate) name: &'static str,
    pub(crate) guard: Guard,
    value: PhantomData<fn() -> V>,
}

/// What keeps a table's rows from changing under a writer on PostgreSQL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Guard {
    Common,
    Claimed,
    Lagging,
}

impl<V> Clone for Table<V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Table<V> {}

impl<V> Table<V> {
    pub const fn new(name: &'static str) -> Self {
        Self {
            name,
            guard: Guard::Common,
            value: PhantomData,
        }
    }

    pub const fn name(&self) -> &'static str {
        self.name
    }

    /// Each row belongs to the [name in](name_in) its key, and is written only under a
    /// [`Claim`](crate::Claim) to that owner.
    pub const fn claimed(mut self) -> Self {
        self.guard = Guard::Claimed;
        self
    }

    /// A writer with a claim may go by rows that are being replaced meanwhile. It is for copies of
    /// what is decided elsewhere, which may be late in any case.
    pub const fn lagging(mut self) -> Self {
        self.guard = Guard::Lagging;
        self
    }

    /// One owner's claim does not cover a span that reaches past its rows.
    pub(crate) fn guard_of(&self, span: &Span) -> Guard {
        let is_one_owners = |end: &Vec<u8>| end[..] <= [name_in(&span.start), &[1]].concat()[..];
        match self.guard {
            Guard::Claimed if !span.end.as_ref().is_some_and(is_one_owners) => Guard::Common,
            guard => guard,
        }
    }

    pub(crate) fn full_key(&self, rest: &[u8]) -> Vec<u8> {
        key(self.name, rest)
    }

    /// The full keys of `span`, as a half-open range.
    pub(crate) fn bounds(&self, span: &Span) -> (Vec<u8>, Vec<u8>) {
        let end = match &span.end {
            Some(end) => self.full_key(end),
            None => past(self.name),
        };
        (self.full_key(&span.start), end)
    }
}

/// A key that sorts by `name`, which holds no NUL, and then by `rest`.
pub fn key(name: &str, rest: impl AsRef<[u8]>) -> Vec<u8> {
    [name.as_bytes(), &[0], rest.as_ref()].concat()
}

/// The name in a [`key`], or all of a key that is only a name.
pub fn name_in(key: &[u8]) -> &[u8] {
    key.split(|byte| *byte == 0).next().unwrap_or(key)
}

/// The first key after every [`key`] of `name`.
fn past(name: &str) -> Vec<u8> {
    [name.as_bytes(), &[1]].concat()
}

/// A range of keys, and the direction in which to walk it.
#[derive(Clone, Debug, Default)]
pub struct Span {
    pub(crate) start: Vec<u8>,
    end: Option<Vec<u8>>,
    pub(crate) direction: Direction,
}

impl Span {
    pub fn all() -> Self {
        Self::default()
    }

    /// Every [`key`] of `name`.
    pub fn of(name: &str) -> Self {
        Self {
            start: key(name, []),
            end: Some(past(name)),
            direction: Direction::default(),
        }
    }

    /// Leaves out the keys below `start`.
    pub fn from(mut self, start: impl AsRef<[u8]>) -> Self {
        self.start = self.start.max(start.as_ref().to_vec());
        self
    }

    /// Leaves out `key` and the keys below it.
    pub fn after(self, key: impl AsRef<[u8]>) -> Self {
        self.from([key.as_ref(), &[0]].concat())
    }

    /// Leaves out `end` and the keys above it.
    pub fn before(mut self, end: impl AsRef<[u8]>) -> Self {
        let end = end.as_ref().to_vec();
        self.end = self.end.into_iter().chain([end]).min();
        self
    }

    /// Leaves out the keys above `key`.
    pub fn through(self, key: impl AsRef<[u8]>) -> Self {
        self.before([key.as_ref(), &[0]].concat())
    }

    /// What is left to walk once `key` has been seen.
    pub fn resume(self, key: impl AsRef<[u8]>) -> Self {
        if self.direction.is_backwards {
            self.before(key)
        } else {
            self.after(key)
        }
    }

    /// Walks from the highest key down.
    pub fn backwards(mut self) -> Self {
        self.direction = Direction::BACKWARDS;
        self
    }
}

//! Answers kept for a time, so that a repeated frame gets the same bytes again.

use alloc::boxed::Box;
use alloc::collections::btree_map::Entry;
use alloc::collections::{BTreeMap, BinaryHeap};
use alloc::vec::Vec;
use core::cmp::Reverse;

use crate::station::Refusal;
use crate::symmetric::hash;
use crate::wire::{Reader, put_sized};
use crate::{Error, Handle};

/// Stands for a frame's bytes.
pub(crate) type Fingerprint = [u8; 16];

pub(crate) fn fingerprint(frame: &[u8]) -> Fingerprint {
    let digest = hash("gridseal/1/fingerprint", &[frame]);
    core::array::from_fn(|index| digest[index])
}

pub(crate) struct Answer {
    owner: Handle,
    question: Fingerprint,
    frame: Box<[u8]>,
    repeats: u8,
}

impl Answer {
    pub(crate) fn new(owner: Handle, question: Fingerprint, frame: &[u8]) -> Self {
        Self {
            owner,
            question,
            frame: frame.into(),
            repeats: 0,
        }
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.owner.0);
        out.extend(self.question);
        put_sized(out, &self.frame);
        out.push(self.repeats);
    }

    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            owner: Handle(*reader.array()?),
            question: *reader.array()?,
            frame: reader.sized()?.into(),
            repeats: reader.u8()?,
        })
    }
}

/// Nothing leaves before its deadline. Ordered maps need no hash key and never pause to grow.
#[derive(Default)]
pub(crate) struct Answers<K: Ord> {
    answers: BTreeMap<K, Answer>,
    deadlines: BinaryHeap<Reverse<(u64, K)>>,
    held: BTreeMap<Handle, u32>,
}

impl<K: Ord + Copy> Answers<K> {
    pub(crate) fn len(&self) -> usize {
        self.answers.len()
    }

    pub(crate) fn held_by(&self, owner: Handle) -> usize {
        self.held.get(&owner).map_or(0, |count| *count as usize)
    }

    /// The answer kept under `key`, if any. It is given only to the frame that first got it, and
    /// no more than `limit` times.
    pub(crate) fn repeat(
        &mut self,
        key: &K,
        question: &Fingerprint,
        limit: Option<u8>,
    ) -> Result<Option<Vec<u8>>, Refusal> {
        let Some(answer) = self.answers.get_mut(key) else {
            return Ok(None);
        };
        if answer.question != *question {
            return Err(Refusal::Replay);
        }
        if let Some(limit) = limit {
            if answer.repeats >= limit {
                return Err(Refusal::TooManyRepeats);
            }
            answer.repeats += 1;
        }
        Ok(Some(answer.frame.to_vec()))
    }

    /// Keeps `answer` till `deadline`, unless `key` already has one.
    pub(crate) fn insert(&mut self, key: K, answer: Answer, deadline: u64) {
        if let Entry::Vacant(slot) = self.answers.entry(key) {
            *self.held.entry(answer.owner).or_default() += 1;
            self.deadlines.push(Reverse((deadline, key)));
            slot.insert(answer);
        }
    }

    /// Drops what is due, touching nothing else.
    pub(crate) fn sweep(&mut self, now: u64) {
        while let Some(&Reverse((deadline, key))) = self.deadlines.peek()
            && deadline <= now
        {
            self.deadlines.pop();
            if let Some(answer) = self.answers.remove(&key)
                && let Entry::Occupied(mut count) = self.held.entry(answer.owner)
            {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
    }

    /// Each key with its answer and deadline.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (K, &Answer, u64)> {
        let deadlines = self.deadlines.iter();
        deadlines
            .filter_map(|&Reverse((deadline, key))| Some((key, self.answers.get(&key)?, deadline)))
    }
}

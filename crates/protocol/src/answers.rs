//! Answers kept for a time, so that a repeated frame gets the same bytes again.

use alloc::boxed::Box;
use alloc::collections::btree_map::Entry;
use alloc::collections::{BTreeMap, BinaryHeap};
use alloc::vec::Vec;
use core::cmp::Reverse;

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
    pub(crate) owner: Handle,
    pub(crate) question: Fingerprint,
    pub(crate) frame: Box<[u8]>,
    pub(crate) repeats: u8,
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
pub(crate) struct Answers<K> {
    answers: BTreeMap<K, Answer>,
    deadlines: BinaryHeap<Reverse<(u64, K)>>,
    held: BTreeMap<Handle, u32>,
}

impl<K: Ord + Copy> Answers<K> {
    pub(crate) fn new() -> Self {
        Self {
            answers: BTreeMap::new(),
            deadlines: BinaryHeap::new(),
            held: BTreeMap::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.answers.len()
    }

    pub(crate) fn held_by(&self, owner: Handle) -> usize {
        self.held.get(&owner).map_or(0, |count| *count as usize)
    }

    pub(crate) fn get_mut(&mut self, key: &K) -> Option<&mut Answer> {
        self.answers.get_mut(key)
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

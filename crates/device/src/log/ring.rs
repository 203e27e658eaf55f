//! The flash as a ring of pages, in which a log takes up to half.
//!
//! Each page begins with room for a label, which only a log's first page uses. A label is
//!
//! ```text
//! "gridseal" | version | generation | page size | pages | word | CRC-32     (numbers of 4 bytes)
//! ```
//!
//! It is written twice, since the loss of it would bring back an older log. Later versions must keep
//! the place of the first two fields and the last, so that this one can refuse them.

use crate::error::{Error, Result};
use crate::{CRC, Flash, Geometry};

const MAGIC: &[u8; 8] = b"gridseal";
const VERSION: u32 = 1;
const LABEL: usize = 32;
const LABELS: u32 = 2 * LABEL as u32;
/// The widest word.
pub(super) const MAX_WORD: usize = 32;

/// Where a log is. Its addresses count from 0, and pass over the room for labels.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    /// Higher than that of every log before it.
    generation: u32,
    first_page: u32,
}

impl Place {
    /// Goes into the checksum of the entry at `address`, so that nothing left over can pass for it.
    pub(super) fn salt(self, address: u32) -> [[u8; 4]; 3] {
        [self.generation, self.first_page, address].map(u32::to_be_bytes)
    }
}

pub(super) struct Ring<F> {
    flash: F,
    geometry: Geometry,
    /// After a failed write or erase, nobody knows what the flash holds.
    has_failed: bool,
}

impl<F: Flash> Ring<F> {
    pub(super) fn new(flash: F) -> Result<Self> {
        let geometry = flash.geometry();
        let Geometry {
            page_size,
            pages,
            word,
        } = geometry;
        let fits = (MAX_WORD as u32).is_multiple_of(word)
            && page_size.is_multiple_of(MAX_WORD as u32)
            && page_size > LABELS
            && pages >= 2
            && page_size.checked_mul(pages).is_some();
        let ring = Self {
            flash,
            geometry,
            has_failed: false,
        };
        fits.then_some(ring).ok_or(Error::Geometry)
    }

    /// The most bytes in a log. Its successor then always fits behind it.
    pub(super) fn capacity(&self) -> u32 {
        self.geometry.pages / 2 * self.page_capacity()
    }

    fn page_capacity(&self) -> u32 {
        self.geometry.page_size - LABELS
    }

    /// `length`, made up to whole words.
    pub(super) fn padded(&self, length: u32) -> u32 {
        length.next_multiple_of(self.geometry.word)
    }

    /// The log with the highest generation, unless the flash has none.
    pub(super) fn newest(&self) -> Result<Option<Place>> {
        let mut newest: Option<Place> = None;
        for first_page in 0..self.geometry.pages {
            let mut labels = [[0; LABEL]; 2];
            let address = first_page * self.geometry.page_size;
            self.flash.read(address, labels.as_flattened_mut())?;
            for label in labels {
                let fields = label.as_chunks().0;
                let [version, generation, sum] = [2, 3, 7].map(|at| u32::from_be_bytes(fields[at]));
                if !label.starts_with(MAGIC) || sum != CRC.checksum(&label[..LABEL - 4]) {
                    continue;
                } else if version > VERSION {
                    return Err(Error::NewerFormat);
                } else if label != self.label(generation) {
                    return Err(Error::Geometry);
                } else if newest.is_none_or(|newest| newest.generation < generation) {
                    newest = Some(Place {
                        generation,
                        first_page,
                    });
                }
            }
        }
        Ok(newest)
    }

    fn label(&self, generation: u32) -> [u8; LABEL] {
        let Geometry {
            page_size,
            pages,
            word,
        } = self.geometry;
        let fields = [VERSION, generation, page_size, pages, word].map(u32::to_be_bytes);
        let mut label = [0; LABEL];
        label[..8].copy_from_slice(MAGIC);
        label[8..LABEL - 4].copy_from_slice(fields.as_flattened());
        let sum = CRC.checksum(&label[..LABEL - 4]);
        label[LABEL - 4..].copy_from_slice(&sum.to_be_bytes());
        label
    }

    /// For the successor of a log of `length` bytes. Logs so travel round the ring, and wear it evenly.
    pub(super) fn after(&self, place: Place, length: u32) -> Place {
        let pages = length.div_ceil(self.page_capacity());
        Place {
            generation: place.generation.saturating_add(1),
            first_page: (place.first_page + pages) % self.geometry.pages,
        }
    }

    /// Makes the log at `place` the one that counts.
    pub(super) fn put_label(&mut self, place: Place) -> Result<()> {
        let label = self.label(place.generation);
        let address = place.first_page * self.geometry.page_size;
        self.change(|flash| flash.write(address, [label; 2].as_flattened()))
    }

    /// The page of `address`, its address in the flash, and how many of `wanted` bytes that page has from there on.
    fn locate(&self, place: Place, address: u32, wanted: usize) -> (u32, u32, usize) {
        let capacity = self.page_capacity();
        let page = (place.first_page + address / capacity) % self.geometry.pages;
        let offset = address % capacity;
        let length = wanted.min((capacity - offset) as usize);
        let physical = page * self.geometry.page_size + LABELS + offset;
        (page, physical, length)
    }

    pub(super) fn read(&self, place: Place, mut address: u32, mut into: &mut [u8]) -> Result<()> {
        while !into.is_empty() {
            let (_, physical, length) = self.locate(place, address, into.len());
            let (part, rest) = into.split_at_mut(length);
            self.flash.read(physical, part)?;
            (address, into) = (address + length as u32, rest);
        }
        Ok(())
    }

    /// Writes whole words at the end of a log, and erases each page as it comes to it.
    pub(super) fn write(&mut self, place: Place, mut address: u32, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let (page, physical, length) = self.locate(place, address, bytes.len());
            if address.is_multiple_of(self.page_capacity()) {
                self.change(|flash| flash.erase(page))?;
            }
            let (part, rest) = bytes.split_at(length);
            self.change(|flash| flash.write(physical, part))?;
            (address, bytes) = (address + length as u32, rest);
        }
        Ok(())
    }

    pub(super) fn change(
        &mut self,
        change: impl FnOnce(&mut F) -> core::result::Result<(), crate::Fault>,
    ) -> Result<()> {
        self.has_failed = self.has_failed || change(&mut self.flash).is_err();
        (!self.has_failed).then_some(()).ok_or(Error::Flash)
    }
}

//! NOR flash that enforces its rules, and whose power can be cut in the middle of anything.

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

use gridseal_device::{Fault, Flash, Geometry};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

#[derive(Clone)]
pub(crate) struct Chip {
    geometry: Geometry,
    pub(crate) bytes: Vec<u8>,
    /// By word: it has been wholly erased, and nothing has been tried on it since.
    is_fresh: Vec<bool>,
    /// By page.
    pub(crate) erases: Vec<u32>,
    /// So many writes and erases succeed, and the next is cut.
    pub(crate) steps_left: Option<u32>,
    pub(crate) is_off: bool,
    /// The lowest bit at this address is wrong in those of the next reads that the bits of the number name.
    pub(crate) weak: Option<(usize, u32)>,
    /// A write leaves the byte at this address as it is, and succeeds.
    pub(crate) worn: Option<usize>,
    /// Where the latest write ended.
    pub(crate) written_to: usize,
    seed: u64,
}

impl Chip {
    /// How likely each bit is to have changed, if this is the step that is cut. Often none or all have.
    fn step(&mut self) -> Result<Option<(f64, ChaCha8Rng)>, Fault> {
        if self.is_off {
            return Err(Fault);
        }
        self.seed += 1;
        self.is_off = self.steps_left == Some(0);
        self.steps_left = self.steps_left.and_then(|left| left.checked_sub(1));
        Ok(self.is_off.then(|| {
            let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
            ([0.0, 0.002, 0.5, 0.99, 1.0][rng.random_range(0..5)], rng)
        }))
    }

    /// Takes the bytes from `address` on towards `goal`.
    fn change(&mut self, address: usize, goal: &[u8], leaves_fresh: bool) -> Result<(), Fault> {
        let mut cut = self.step()?;
        for (byte, goal) in self.bytes[address..].iter_mut().zip(goal) {
            let reached = cut.as_mut().map_or(0xff, |(chance, rng)| {
                (0..8).fold(0, |bits, _| bits << 1 | u8::from(rng.random_bool(*chance)))
            });
            *byte = *byte & !reached | goal & reached;
        }
        let word = self.geometry.word as usize;
        self.is_fresh[address / word..][..goal.len() / word].fill(leaves_fresh && cut.is_none());
        cut.map_or(Ok(()), |_| Err(Fault))
    }
}

/// A clone is the same chip, which so outlives its device.
#[derive(Clone)]
pub(crate) struct SimulatedFlash(Rc<RefCell<Chip>>);

impl SimulatedFlash {
    /// It comes full of noise.
    pub(crate) fn new(page_size: u32, pages: u32, word: u32, seed: u64) -> Self {
        let (size, mut rng) = (page_size * pages, ChaCha8Rng::seed_from_u64(seed));
        Self(Rc::new(RefCell::new(Chip {
            geometry: Geometry {
                page_size,
                pages,
                word,
            },
            bytes: (0..size).map(|_| rng.random()).collect(),
            is_fresh: vec![false; (size / word) as usize],
            erases: vec![0; pages as usize],
            steps_left: None,
            is_off: false,
            weak: None,
            worn: None,
            written_to: 0,
            seed: rng.random::<u32>().into(),
        })))
    }

    pub(crate) fn chip(&self) -> RefMut<'_, Chip> {
        self.0.borrow_mut()
    }

    /// Another chip with the same contents.
    pub(crate) fn copy(&self) -> Self {
        Self(Rc::new(RefCell::new(self.chip().clone())))
    }

    pub(crate) fn power_on(&self) -> Self {
        let mut chip = self.chip();
        (chip.is_off, chip.steps_left) = (false, None);
        self.clone()
    }
}

impl Flash for SimulatedFlash {
    fn geometry(&self) -> Geometry {
        self.chip().geometry
    }

    fn read(&self, address: u32, into: &mut [u8]) -> Result<(), Fault> {
        let mut chip = self.chip();
        into.copy_from_slice(&chip.bytes[address as usize..][..into.len()]);
        if let Some((weak, wrong)) = &mut chip.weak
            && let Some(byte) = into.get_mut(weak.wrapping_sub(address as usize))
        {
            *byte ^= *wrong as u8 & 1;
            *wrong >>= 1;
        }
        if chip.is_off { Err(Fault) } else { Ok(()) }
    }

    fn write(&mut self, address: u32, bytes: &[u8]) -> Result<(), Fault> {
        let (mut chip, length) = (self.chip(), bytes.len() as u32);
        let Geometry {
            page_size, word, ..
        } = chip.geometry;
        assert!(length > 0 && length.is_multiple_of(word) && address.is_multiple_of(word));
        assert_eq!(address / page_size, (address + length - 1) / page_size);
        let words = &chip.is_fresh[(address / word) as usize..][..(length / word) as usize];
        assert!(!words.contains(&false), "{address} is not freshly erased");
        chip.written_to = (address + length) as usize;
        chip.change(address as usize, bytes, false)?;
        if let Some(worn) = chip.worn {
            chip.bytes[worn] = 0xff;
        }
        Ok(())
    }

    fn erase(&mut self, page: u32) -> Result<(), Fault> {
        let mut chip = self.chip();
        let size = chip.geometry.page_size as usize;
        chip.erases[page as usize] += 1;
        chip.change(page as usize * size, &vec![0xff; size], true)
    }
}

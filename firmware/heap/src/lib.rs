//! An allocator over bytes that a C caller gives.

#![no_std]

use core::alloc::{GlobalAlloc, Layout};
use core::cell::{Cell, RefCell};
use core::ptr::{self, NonNull};

pub struct Heap {
    blocks: RefCell<linked_list_allocator::Heap>,
    peak: Cell<usize>,
    when_full: fn() -> !,
}

// SAFETY: whoever makes one promises to use it from one context at a time.
unsafe impl Sync for Heap {}

impl Heap {
    /// One with no bytes yet.
    ///
    /// # Safety
    /// It has no lock, so it must never be used from two threads or interrupts at once.
    pub const unsafe fn empty(when_full: fn() -> !) -> Self {
        Self {
            blocks: RefCell::new(linked_list_allocator::Heap::empty()),
            peak: Cell::new(0),
            when_full,
        }
    }

    /// Replaces its bytes.
    ///
    /// # Safety
    /// There must be at least 32, which nothing else uses from now on. No earlier block may be in use.
    pub unsafe fn give(&self, start: *mut u8, size: usize) {
        // SAFETY: as the caller promises.
        let blocks = unsafe { linked_list_allocator::Heap::new(start, size) };
        self.blocks.replace(blocks);
        self.peak.set(0);
    }

    /// How far into its bytes a block has ever reached. The first gap that fits is always taken,
    /// so this counts all that is lost between blocks too.
    pub fn peak(&self) -> usize {
        self.peak.get()
    }
}

// SAFETY: the list hands out disjoint blocks of the layout asked for.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut blocks = self.blocks.borrow_mut();
        let Ok(block) = blocks.allocate_first_fit(layout) else {
            (self.when_full)()
        };
        let end = block.addr().get() + layout.size() - blocks.bottom().addr();
        self.peak.set(self.peak.get().max(end));
        block.as_ptr()
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let mut blocks = self.blocks.borrow_mut();
        // SAFETY: the caller gives back a block that `alloc` made with this layout.
        unsafe {
            // A buffer that has grown or moved may have held a key.
            ptr::write_bytes(block, 0, layout.size());
            blocks.deallocate(NonNull::new_unchecked(block), layout);
        }
    }
}

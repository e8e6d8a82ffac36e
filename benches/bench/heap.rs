//! Peak heap use. Small blocks are not counted, since counting them would slow the peer's many
//! small tensor operations.

use std::alloc::{GlobalAlloc, Layout, System};

use peak_alloc::PeakAlloc;

const SMALLEST_COUNTED: usize = 1024;

struct Heap;

#[global_allocator]
static HEAP: Heap = Heap;

// SAFETY: a block is freed with the layout it was allocated with, and so by the same allocator.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe {
            if layout.size() < SMALLEST_COUNTED {
                System.alloc(layout)
            } else {
                PeakAlloc.alloc(layout)
            }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe {
            if layout.size() < SMALLEST_COUNTED {
                System.dealloc(block, layout)
            } else {
                PeakAlloc.dealloc(block, layout)
            }
        }
    }
}

/// Measures the peak above what was in use when it was made.
pub struct Watermark(usize);

impl Watermark {
    pub fn new() -> Self {
        PeakAlloc.reset_peak_usage();
        Self(PeakAlloc.current_usage())
    }

    pub fn megabytes(&self) -> f64 {
        PeakAlloc.peak_usage().saturating_sub(self.0) as f64 / 1e6
    }
}

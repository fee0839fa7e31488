//! The program's allocator: the system's, with sample buffers starting on cache lines.
//!
//! The system aligns to 16 bytes, so most 64-byte loads and stores would straddle two lines.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ops::Range;

const CACHE_LINE_BYTES: usize = 64;
/// Smaller blocks hold no vectors. Larger ones keep the system's lazy zeroing and growth in place.
const ALIGNED_BYTES: Range<usize> = 256..4 << 20;

/// The system's allocator, with sample buffers starting on cache lines, as the `tutti` program has
/// it. A program of yours runs at the same speed with:
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: tutti::OnCacheLines = tutti::OnCacheLines;
/// ```
pub struct OnCacheLines;

fn aligned(layout: Layout) -> Layout {
    let wanted = if ALIGNED_BYTES.contains(&layout.size()) { CACHE_LINE_BYTES } else { 1 };
    layout.align_to(wanted).unwrap_or(layout)
}

// SAFETY: the system gets each block's layout through `aligned`, which keeps the size, never lowers
// the alignment, and gives the same answer when the block is freed.
unsafe impl GlobalAlloc for OnCacheLines {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { System.alloc(aligned(layout)) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { System.alloc_zeroed(aligned(layout)) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, aligned(layout)) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller promises that `new_size` makes a valid layout, and that `block` is ours.
        unsafe {
            let old = aligned(layout);
            let new = aligned(Layout::from_size_align_unchecked(new_size, layout.align()));
            if old.align() == new.align() {
                return System.realloc(block, old, new_size);
            }
            let moved = System.alloc(new);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, old.size().min(new_size));
                System.dealloc(block, old);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_keeps_its_bytes_and_its_alignment_as_it_grows_and_shrinks() {
        #[global_allocator]
        static ALLOCATOR: OnCacheLines = OnCacheLines;

        let mut bytes: Vec<u8> = (0..100).collect();
        for capacity in [255, 256, 5000, (4 << 20) - 1, 4 << 20, 9 << 20, 70_000, 100] {
            bytes.reserve_exact(capacity - bytes.len());
            bytes.shrink_to(capacity);
            assert!(bytes.iter().copied().eq(0..100));
            let is_aligned = bytes.as_ptr().addr().is_multiple_of(CACHE_LINE_BYTES);
            assert!(is_aligned || !ALIGNED_BYTES.contains(&capacity), "{capacity} bytes");
        }
    }
}

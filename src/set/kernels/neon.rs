//! Compression in NEON: a table turns a mask into one byte shuffle.

use fearless_simd::{Neon, SimdBase, u8x16};

use super::vector::{Compress, gather_table};

static FOR_64: [[u8; 16]; 4] = gather_table(8);
static FOR_32: [[u8; 16]; 16] = gather_table(4);
static FOR_16: [[u8; 16]; 256] = gather_table(2);

impl Compress for Neon {
    #[inline(always)]
    unsafe fn store_chosen<T>(self, items: u8x16<Self>, mask: u32, to: *mut T) {
        let row = match size_of::<T>() {
            2 => &FOR_16[mask as usize % 256],
            4 => &FOR_32[mask as usize % 16],
            _ => &FOR_64[mask as usize % 4],
        };
        let chosen = items.swizzle_dyn(u8x16::load_array_ref(self, row));
        // SAFETY: the caller gives room for a vector.
        unsafe { to.cast::<[u8; 16]>().write(chosen.to_array()) };
    }
}

//! LZ4 blocks, from the reference library at a pinned version.
#![expect(unsafe_code, reason = "calls into liblz4")]

use std::ffi::c_int;
use std::io;

use crate::format::narrow;

/// How fast the search skips ahead where it finds no match.
const ACCELERATION: c_int = 1;

/// The most that `compress` writes for `length` bytes.
pub(crate) const fn bound(length: usize) -> usize {
    length + length / 255 + 16
}

/// Returns the compressed length. `output` must hold [`bound`] bytes, which spares liblz4 its checks.
pub(crate) fn compress(input: &[u8], output: &mut [u8]) -> usize {
    assert!(output.len() >= bound(input.len()));
    let (input_length, capacity) = (narrow(input.len()), narrow(output.len()));
    // SAFETY: each pointer is valid for the length passed with it, and the slices do not overlap.
    narrow(unsafe {
        lz4_sys::LZ4_compress_fast(
            input.as_ptr().cast(),
            output.as_mut_ptr().cast(),
            input_length,
            capacity,
            ACCELERATION,
        )
    })
}

/// Fills `output` exactly.
pub(crate) fn decompress(input: &[u8], output: &mut [u8]) -> io::Result<()> {
    let (input_length, capacity) = (narrow(input.len()), narrow(output.len()));
    // SAFETY: each pointer is valid for the length passed with it, and the slices do not overlap.
    let length = unsafe {
        lz4_sys::LZ4_decompress_safe(input.as_ptr().cast(), output.as_mut_ptr().cast(), input_length, capacity)
    };
    if length == capacity {
        Ok(())
    } else {
        Err(io::Error::new(io::ErrorKind::InvalidData, "a cluster read back wrong"))
    }
}

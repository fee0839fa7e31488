//! SDRangel's `.sdriq`: a header of 32 bytes, then the samples.
//!
//! The header holds the rate (u32 at 0), the centre frequency (u64 at 4), the time (u64 at 12), the
//! bits of I (u32 at 20) and, at 28, the CRC-32 of all before it.

use super::bytes::field;
use super::format::Component;
use super::layout::Layout;
use super::{Format, Parsed};

const HEADER_BYTES: u64 = 32;
const CRC_AT: usize = 28;

/// Whether `head` opens with an intact header.
pub fn has_header(head: &[u8]) -> bool {
    field(head, CRC_AT).is_some_and(|crc| u32::from_le_bytes(crc) == crc32fast::hash(&head[..CRC_AT]))
}

/// The layout of a file of `file_bytes` that begins with `head`.
pub fn layout(head: &[u8], file_bytes: u64, asked: Option<Format>) -> Parsed<Layout> {
    if file_bytes < HEADER_BYTES {
        return Err("is truncated: it ends inside its SDRangel header".into());
    }
    let mut layout = Layout::plain("SDRangel", HEADER_BYTES..file_bytes);
    if has_header(head) {
        layout.sample_rate = field(head, 0).map(|rate| u32::from_le_bytes(rate).into());
        layout.frequency_hz = field(head, 4).map(|hz| u64::from_le_bytes(hz) as f64);
        layout.format = match field(head, 20).map(u32::from_le_bytes) {
            Some(16) => Some(Format::CS16),
            Some(24) => Some(Format::little_endian(Component::I24In32)),
            _ => None,
        };
    }
    match layout.format.or(asked) {
        Some(_) => Ok(layout),
        None => Err("its SDRangel header is damaged; give --rate, and --format cs16 or cs24in32".into()),
    }
}

//! SatDump's `.ziq`: a header, some JSON, then the samples, which may be compressed.
//!
//! Behind the signature come a byte that tells compression, the bits of I (u8 at 5), the rate (u64 at 6)
//! and the length of the JSON (u64 at 14).

use super::bytes::field;
use super::format::Component;
use super::layout::Layout;
use super::{Format, Parsed};

pub const SIGNATURE: &[u8] = b"ZIQ_";
const HEADER_BYTES: u64 = 22;

/// The layout of a file of `file_bytes` that begins with `head`.
pub fn layout(head: &[u8], file_bytes: u64) -> Parsed<Layout> {
    let cut_short = "is truncated: it ends inside its ZIQ header";
    let [compressed, bits] = field(head, 4).ok_or(cut_short)?;
    let sample_rate = field(head, 6).map(u64::from_le_bytes).ok_or(cut_short)?;
    let json_bytes = field(head, 14).map(u64::from_le_bytes).ok_or(cut_short)?;
    if compressed != 0 {
        return Err("is a compressed ZIQ file; have SatDump convert it to cs16 or cf32 first".into());
    }
    let component = match bits {
        8 => Component::I8,
        16 => Component::I16,
        32 => Component::F32,
        _ => return Err(format!("its ZIQ header states {bits} bits, not 8, 16 or 32")),
    };
    let start = HEADER_BYTES.checked_add(json_bytes).filter(|&start| start <= file_bytes).ok_or(cut_short)?;
    Ok(Layout {
        format: Some(Format::little_endian(component)),
        sample_rate: Some(sample_rate as f64),
        ..Layout::plain("ZIQ", start..file_bytes)
    })
}

//! The JSON lines of a running receiver. Fields are only ever added.

use super::Missing;
use crate::Reception;
use serde_json::{Value, json};

/// To two decimals, which is finer than any of our estimates.
pub fn rounded(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

pub fn frame(reception: &Reception) -> Value {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    let hex: String =
        reception.payload.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect();
    json!({
        "type": "frame",
        "user": reception.user,
        "seq": reception.seq,
        "sample": reception.sample,
        "crc_ok": reception.crc_ok(),
        "snr_db": reception.snr_db.map(f64::from).map(rounded),
        "cfo_hz": reception.cfo_hz.map(rounded),
        "payload_hex": hex,
    })
}

pub fn missing(missing: &Missing) -> Value {
    json!({
        "type": "missing",
        "user": missing.user,
        "file": missing.path.to_string_lossy(),
        "seq": missing.first_seq,
        "packets": missing.packets,
        "offset_bytes": missing.offset_bytes(),
        "bytes": missing.bytes(),
    })
}

//! The JSON lines of a running receiver. Fields are only ever added.

use crate::Reception;
use crate::transfer::{Event, Notice};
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

/// None for what is only logged.
pub fn notice(notice: &Notice) -> Option<Value> {
    let (kind, packets, bytes) = match notice.event {
        Event::Missing { packets, bytes } => ("missing", Some(packets), Some(bytes)),
        Event::EndMissing => ("missing", None, None),
        Event::Short { bytes } => ("missing", Some(0), Some(bytes)),
        Event::Recovered { bytes } => ("recovered", Some(1), Some(bytes)),
        Event::Jump => ("jump", None, None),
        Event::Doubtful => ("doubt", None, None),
        Event::Another | Event::Unnamed => return None,
    };
    Some(json!({
        "type": kind,
        "user": notice.user,
        "file": notice.path.as_ref().map(|path| path.to_string_lossy()),
        "seq": notice.seq,
        "packets": packets,
        "offset_bytes": notice.offset_bytes,
        "bytes": bytes,
    }))
}

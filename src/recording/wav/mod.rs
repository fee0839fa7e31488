//! WAV and its 64-bit form RF64 (EBU Tech 3306), with I on the left channel and Q on the right.

mod read;
mod write;

pub use read::layout;
pub use write::Header;

use super::format::Component;

const PCM: u16 = 1;
const FLOAT: u16 = 3;

/// The format tag and the bytes of I alone, for each type that WAV can hold.
const ENCODINGS: [(u16, u16, Component); 6] = [
    (PCM, 1, Component::U8),
    (PCM, 2, Component::I16),
    (PCM, 3, Component::I24),
    (PCM, 4, Component::I32),
    (FLOAT, 4, Component::F32),
    (FLOAT, 8, Component::F64),
];

/// A length field that is to be found in `ds64`, or was not known when it was written.
const UNKNOWN_LENGTH: u32 = u32::MAX;

/// Where a binary `auxi` chunk has the centre frequency: behind the start and stop times.
const AUXI_FREQUENCY_AT: usize = 32;

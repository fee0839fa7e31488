//! The header of the WAV files that we write.

use super::{AUXI_FREQUENCY_AT, ENCODINGS, UNKNOWN_LENGTH};
use crate::recording::{Format, Parsed, WriteOptions};

const DS64_BYTES: usize = 28;
/// As HDSDR writes it.
const AUXI_BYTES: usize = 164;

/// A header whose size does not depend on the length of the data, so it can be mended in place.
pub struct Header {
    /// The chunks between `ds64` and `data`.
    description: Vec<u8>,
    sample_bytes: u16,
}

impl Header {
    pub fn new(format: Format, options: &WriteOptions) -> Parsed<Self> {
        let &(tag, width, _) =
            ENCODINGS.iter().find(|encoding| Format::little_endian(encoding.2) == format).ok_or_else(
                || format!("WAV cannot hold {format}; give --format cu8, cs16, cs24, cs32, cf32 or cf64"),
            )?;
        let rate = whole_hz(options.sample_rate).ok_or_else(|| {
            format!("WAV cannot hold a rate of {} S/s; write .sigmf-meta instead", options.sample_rate)
        })?;
        if f64::from(rate) != options.sample_rate {
            tracing::warn!("WAV holds whole rates only: {} S/s is stated as {rate}", options.sample_rate);
        }
        let sample_bytes = 2 * width;
        let fmt = [
            &tag.to_le_bytes()[..],
            &2u16.to_le_bytes(),
            &rate.to_le_bytes(),
            &rate.saturating_mul(sample_bytes.into()).to_le_bytes(),
            &sample_bytes.to_le_bytes(),
            &(8 * width).to_le_bytes(),
        ];
        let mut description = chunk(b"fmt ", &fmt.concat());
        if let Some(hz) = options.frequency_hz.and_then(whole_hz) {
            let mut auxi = [&[0; AUXI_FREQUENCY_AT][..], &hz.to_le_bytes(), &rate.to_le_bytes()].concat();
            auxi.resize(AUXI_BYTES, 0);
            description.extend(chunk(b"auxi", &auxi));
        }
        Ok(Self { description, sample_bytes })
    }

    /// The header for so many samples, or for a file that is still growing.
    pub fn bytes(&self, samples: Option<u64>) -> Vec<u8> {
        let assemble = |magic: &[u8; 4], riff_bytes: u32, first_chunk: Vec<u8>, data_bytes: u32| {
            let riff_bytes = riff_bytes.to_le_bytes();
            let data_bytes = data_bytes.to_le_bytes();
            [&magic[..], &riff_bytes, b"WAVE", &first_chunk, &self.description, b"data", &data_bytes].concat()
        };
        let room_for_ds64 = || chunk(b"JUNK", &[0; DS64_BYTES]);
        let growing = assemble(b"RIFF", UNKNOWN_LENGTH, room_for_ds64(), UNKNOWN_LENGTH);
        let Some(samples) = samples else { return growing };
        let data_bytes = samples * u64::from(self.sample_bytes);
        // The outer length leaves out its own field and the magic before it.
        let riff_bytes = growing.len() as u64 - 8 + data_bytes;
        if riff_bytes < u64::from(UNKNOWN_LENGTH) {
            return assemble(b"RIFF", riff_bytes as u32, room_for_ds64(), data_bytes as u32);
        }
        let mut ds64 = [riff_bytes, data_bytes, samples].map(u64::to_le_bytes).concat();
        ds64.resize(DS64_BYTES, 0);
        assemble(b"RF64", UNKNOWN_LENGTH, chunk(b"ds64", &ds64), UNKNOWN_LENGTH)
    }
}

fn whole_hz(hz: f64) -> Option<u32> {
    (1.0..=u32::MAX.into()).contains(&hz).then(|| hz.round() as u32)
}

fn chunk(id: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [&id[..], &(body.len() as u32).to_le_bytes(), body].concat()
}

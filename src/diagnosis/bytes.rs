//! Other ways to take a recording's bytes: as another format, out of step, or as several channels.

use super::Reading;
use super::watch::Snippet;
use crate::recording::Format;

const FORMATS: [&str; 8] = ["cf32", "cs16", "cs8", "cu8", "cf64", "cs16_be", "cf32_be", "cs32"];
/// Of the radios that write several channels to one file.
const CHANNEL_COUNTS: [usize; 2] = [2, 4];
/// So many samples of any format are a whole number of time steps of anything that is tried.
const ALIGNMENT_SAMPLES: u64 = 8;

/// How samples lie among the bytes, beyond what their format says.
#[derive(Clone, Copy, PartialEq)]
pub enum Packing {
    /// The first whole sample begins so many bytes in.
    OutOfStep {
        bytes: usize,
    },
    Interleaved {
        channels: usize,
    },
}

/// `given` with the snippet's bytes taken in a way that gives packets.
pub fn reread(snippet: &Snippet, given: &Reading) -> Option<Reading> {
    let format = given.format?;
    let bytes = bytes_of(snippet, given, format)?;
    let decodes = |format: Format, bytes: &[u8], channels: usize| {
        let mut samples = Vec::new();
        format.decode(bytes, &mut samples);
        let first_channel: Vec<_> = samples.into_iter().step_by(channels).collect();
        given.try_on(&first_channel, 1).packets > 0
    };
    let packed = |packing| Reading { packing: Some(packing), ..given.clone() };
    let reformatted = || {
        let mut formats = FORMATS.iter().filter_map(|name| name.parse::<Format>().ok());
        let other = formats.find(|&other| other != format && decodes(other, &bytes, 1))?;
        Some(Reading { format: Some(other), ..given.clone() })
    };
    let out_of_step = || {
        let bytes = (1..format.sample_bytes())
            .find(|&skip| decodes(format, bytes.get(skip..).unwrap_or_default(), 1))?;
        Some(packed(Packing::OutOfStep { bytes }))
    };
    let interleaved = || {
        let channels = CHANNEL_COUNTS.into_iter().find(|&channels| decodes(format, &bytes, channels))?;
        Some(packed(Packing::Interleaved { channels }))
    };
    reformatted().or_else(out_of_step).or_else(interleaved)
}

/// From the file if it can be read again, since a wide format loses bits on its way to a sample.
fn bytes_of(snippet: &Snippet, given: &Reading, format: Format) -> Option<Vec<u8>> {
    let start_sample = snippet.start_sample.next_multiple_of(ALIGNMENT_SAMPLES);
    let samples = snippet.samples.get((start_sample - snippet.start_sample) as usize..)?;
    let sample_bytes = format.sample_bytes() as u64;
    let read = given
        .raw_bytes
        .as_ref()
        .and_then(|raw| raw.read(start_sample * sample_bytes, samples.len() as u64 * sample_bytes));
    read.or_else(|| {
        let mut bytes = Vec::new();
        format.encode(samples, &mut bytes);
        Some(bytes)
    })
}

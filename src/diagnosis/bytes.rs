//! Other ways to take a recording's bytes: as another format, out of step, or as several channels.

use super::Reading;
use super::watch::Snippet;
use crate::recording::Format;
use crate::waveform::Input;

const FORMATS: [&str; 8] = ["cf32", "cs16", "cs8", "cu8", "cf64", "cs16_be", "cf32_be", "cs32"];
/// Of the radios that write several channels to one file.
const MAX_CHANNELS: usize = 4;
/// So many samples of any format are a whole number of time steps of anything that is tried.
const ALIGNMENT_SAMPLES: u64 = 24;

/// How samples lie among the bytes, beyond what their format says.
#[derive(Clone, Copy, PartialEq)]
pub enum Packing {
    /// The first whole sample begins so many bytes in.
    OutOfStep {
        bytes: usize,
    },
    Interleaved {
        channel: usize,
        channels: usize,
    },
}

/// `given` with the snippet's bytes taken in the way that gives the most packets, if that gives `least`.
/// A wrong way can give a few: half a sample out of step is a mirrored signal with I later than Q.
pub fn reread(snippet: &Snippet, given: &Reading, least: usize) -> Option<Reading> {
    let format = given.format?;
    let bytes = bytes_of(snippet, given, format)?;
    let packets = |way: &Reading| {
        let (skip_bytes, channel, channels) = match way.packing {
            None => (0, 0, 1),
            Some(Packing::OutOfStep { bytes }) => (bytes, 0, 1),
            Some(Packing::Interleaved { channel, channels }) => (0, channel, channels),
        };
        let mut all = Vec::new();
        way.format.unwrap_or(format).decode(bytes.get(skip_bytes..).unwrap_or_default(), &mut all);
        let samples: Vec<_> = all.into_iter().skip(channel).step_by(channels).collect();
        way.try_on(&samples, usize::MAX).packets
    };
    let tried = ways(given, format).into_iter().rev().map(|way| (packets(&way), way));
    tried.max_by_key(|&(packets, _)| packets).filter(|&(packets, _)| packets >= least).map(|(_, way)| way)
}

/// The likeliest first. One byte out of step decodes like the other byte order, so the file's length decides.
fn ways(given: &Reading, format: Format) -> Vec<Reading> {
    let packed = |packing| Reading { packing: Some(packing), ..given.clone() };
    let out_of_step =
        |bytes| packed(Packing::OutOfStep { bytes }).with_input(Input { swapped: false, ..given.input });
    let sample_bytes = format.sample_bytes();
    let spare_bytes =
        given.raw_bytes.as_ref().map_or(0, |raw| (raw.byte_count() % sample_bytes as u64) as usize);
    let formats =
        FORMATS.iter().filter_map(|name| name.parse::<Format>().ok()).filter(|&other| other != format);

    let mut ways: Vec<_> = (spare_bytes > 0).then(|| out_of_step(spare_bytes)).into_iter().collect();
    ways.extend(formats.map(|other| Reading { format: Some(other), ..given.clone() }));
    ways.extend((1..sample_bytes).filter(|&bytes| bytes != spare_bytes).map(out_of_step));
    for channels in 2..=MAX_CHANNELS {
        ways.extend((0..channels).map(|channel| packed(Packing::Interleaved { channel, channels })));
    }
    ways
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

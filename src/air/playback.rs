//! Loads the recording that a flowgraph's channel mixes in.

use crate::channel::PlaybackSettings;
use crate::dsp::{Complex32, Resampler, Tone, ZERO, vector};
use crate::recording::{ReadOptions, Reader};
use crate::stream::{Chunk, SampleSource};
use crate::{Error, Result};

const KEY: &str = "channel.recording";
/// At any rate on the way to the link's: 128 MiB.
const MAX_SAMPLES: f64 = (1 << 24) as f64;

/// Reads the start of the recording, and brings it to its place in a band of `link_rate`.
pub fn load_recording(settings: &mut PlaybackSettings, link_rate: f64) -> Result<()> {
    let name = settings.path.display().to_string();
    if name == "-" || settings.path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return Err(Error::setting(KEY, format!("{name} is played in a loop, so it must be a plain file")));
    }
    let options = ReadOptions {
        sample_rate: settings.sample_rate,
        fallback_sample_rate: link_rate,
        ..Default::default()
    };
    let mut reader = Reader::open(&settings.path, &options).map_err(|cause| Error::setting(KEY, cause))?;
    let own_rate = reader.sample_rate();
    let reach_hz = (own_rate + link_rate) / 2.0;
    if settings.offset_hz.abs() >= reach_hz {
        return Err(Error::setting(
            "channel.recording_offset_hz",
            format!("puts all of {name} outside the band"),
        ));
    }
    // Fast enough that nothing which the shift pushes over the edge comes back into the link's band.
    let shift_rate =
        if settings.offset_hz == 0.0 { own_rate } else { own_rate.max(reach_hz + settings.offset_hz.abs()) };
    let top_rate = shift_rate.max(link_rate);
    if top_rate > Resampler::MAX_RATIO * own_rate.min(link_rate) {
        let problem = format!("{name} has {own_rate} samples a second, too far from the link's {link_rate}");
        return Err(Error::setting(KEY, problem));
    }

    let samples = read_start(&mut reader, (MAX_SAMPLES * own_rate / top_rate) as usize, &name)?;
    let mut samples = resampled(samples, own_rate, shift_rate);
    Tone::new(0.0, settings.offset_hz / shift_rate).rotate(&mut samples);
    if !settings.load(resampled(samples, shift_rate, link_rate)) {
        return Err(Error::setting(KEY, format!("{name} holds no signal of a usable size")));
    }
    Ok(())
}

/// With zeros for what is not a number.
fn read_start(reader: &mut Reader, limit: usize, name: &str) -> Result<Vec<Complex32>> {
    let mut samples = Vec::new();
    let mut chunk = Chunk::default();
    while samples.len() <= limit && reader.read(&mut chunk)? {
        vector::append(&mut samples, &chunk.samples);
    }
    if samples.len() > limit {
        tracing::warn!("{KEY}: only the first {limit} samples of {name} are played");
        samples.truncate(limit);
    }
    samples.iter_mut().filter(|sample| !sample.is_finite()).for_each(|sample| *sample = ZERO);
    Ok(samples)
}

fn resampled(samples: Vec<Complex32>, from_rate: f64, to_rate: f64) -> Vec<Complex32> {
    if from_rate == to_rate {
        return samples;
    }
    let mut resampler = Resampler::new(from_rate, to_rate);
    let mut output = Vec::new();
    resampler.process(&samples, &mut output);
    resampler.finish(&mut output);
    output
}

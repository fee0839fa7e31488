//! `--save-failed`: what did not decode, as recordings that `rx` reads.

use crate::diagnosis::Watch;
use crate::dsp::{Complex32, vector};
use crate::files::Folder;
use crate::recording::{WriteOptions, Writer};
use crate::stream::SampleSink;
use crate::waveform::Frame;
use crate::{Flowgraph, Result};
use std::path::{Path, PathBuf};

const MAX_BURSTS: usize = 100;
/// 128 MiB.
const MAX_SAMPLES: usize = 1 << 24;
/// Of a frame, behind the front end, and of a snippet as the source gave it.
const FRAME_PREFIX: &str = "frame-";
const INPUT_PREFIX: &str = "input-";

pub struct FailedBursts {
    folder: PathBuf,
    /// What is said of the source's own samples.
    source: WriteOptions,
    link_rate: f64,
    bursts: usize,
    samples: usize,
    left_out: u64,
    any_intact: bool,
}

impl FailedBursts {
    pub fn folder(path: &Path) -> Folder<'_> {
        Folder { path, is_ours: is_burst }
    }

    pub fn create(folder: &Path, flowgraph: &Flowgraph, source: WriteOptions) -> Result<Self> {
        Self::folder(folder).prepare(source.overwrite)?;
        let folder = folder.to_owned();
        let link_rate = flowgraph.sample_rate();
        Ok(Self { folder, source, link_rate, bursts: 0, samples: 0, left_out: 0, any_intact: false })
    }

    /// Saves `frame` if a packet in it is damaged.
    pub fn add(&mut self, frame: &Frame) -> Result<()> {
        let intact = || frame.users.iter().filter(|user| user.present).map(|user| user.packet.is_intact());
        self.any_intact |= intact().any(|intact| intact);
        if intact().all(|intact| intact) {
            return Ok(());
        }
        if self.bursts >= MAX_BURSTS || self.samples + frame.samples.len() > MAX_SAMPLES {
            self.left_out += 1;
            return Ok(());
        }
        let mut samples = frame.samples.clone();
        vector::scale(&mut samples, frame.gain.recip());
        let sample = (frame.start_sample as f64 * self.source.sample_rate / self.link_rate).round() as u64;
        let options = WriteOptions { sample_rate: self.link_rate, frequency_hz: None, ..self.source.clone() };
        self.save(FRAME_PREFIX, sample, &samples, &options)
    }

    /// If no packet came at all, the front end or the detector may be at fault, so the loudest
    /// stretches of the input are saved as well.
    pub fn close(&mut self, watch: &Watch) -> Result<()> {
        if !self.any_intact {
            for snippet in watch.snippets() {
                self.save(INPUT_PREFIX, snippet.start_sample, &snippet.samples, &self.source.clone())?;
            }
        }
        tracing::info!("{}: undecoded bursts saved: {}", self.folder.display(), self.bursts);
        if self.left_out > 0 {
            tracing::warn!("{}: {} more were past the limit", self.folder.display(), self.left_out);
        }
        Ok(())
    }

    fn save(
        &mut self,
        prefix: &str,
        sample: u64,
        samples: &[Complex32],
        options: &WriteOptions,
    ) -> Result<()> {
        let path = self.folder.join(format!("{prefix}{sample:012}.sigmf-meta"));
        // Users without a common timing may start at the same sample by chance.
        if path.exists() {
            return Ok(());
        }
        let mut writer = Writer::create(&path, options)?;
        (self.bursts, self.samples) = (self.bursts + 1, self.samples + samples.len());
        writer.write(samples).and(writer.close())
    }
}

fn is_burst(name: &str) -> bool {
    let rest = name.strip_prefix(FRAME_PREFIX).or(name.strip_prefix(INPUT_PREFIX));
    rest.and_then(|rest| rest.split_once('.')).is_some_and(|(sample, extension)| {
        sample.len() >= 12
            && sample.parse::<u64>().is_ok()
            && ["sigmf-meta", "sigmf-data"].contains(&extension)
    })
}

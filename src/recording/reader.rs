//! Streams the samples of any recording in constant memory.

use super::bytes::describe;
use super::identify::{self, Input};
use super::info::{cut_sample, no_sample};
use super::layout::{ARCHIVE, Layout, Segment, join_gaps};
use super::{Format, Info, Parsed, RawBytes, sniff};
use crate::files;
use crate::stream::{CHUNK_SAMPLES, Chunk, Gap, SampleSource};
use crate::{Error, Result};
use std::collections::VecDeque;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

/// Shortens the chunks of a recording with very many channels.
const MAX_READ_BYTES: usize = 4 << 20;

/// What the user says about a recording. It counts before what the recording says.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// `--format`
    pub format: Option<Format>,
    /// `--rate`
    pub sample_rate: Option<f64>,
    /// `--freq`
    pub frequency_hz: Option<f64>,
    /// The rate to assume when nothing gives one.
    pub fallback_sample_rate: f64,
    /// `--channel`, counted from 0.
    pub channel: Option<usize>,
    /// `--channels`: how many are interleaved, sample by sample.
    pub channels: Option<usize>,
    /// `--skip-bytes`: what lies before the first whole sample.
    pub skip_bytes: u64,
    /// `--recording`: which of an archive's recordings to read.
    pub recording: Option<String>,
}

/// An open recording or pipe. Integer samples are scaled so that full scale is ±1.
pub struct Reader {
    path: PathBuf,
    info: Info,
    input: Input,
    /// What remains of a file.
    segments: VecDeque<Segment>,
    channel: usize,
    /// The bytes of one sample of every channel.
    step_bytes: usize,
    /// Read and not yet delivered: between calls, less than one step.
    bytes: Vec<u8>,
    /// Of a pipe: what is still to be passed over.
    skip_bytes: u64,
    /// Of a pipe: its first bytes, until they are enough to tell what it holds.
    head: Option<Vec<u8>>,
    format_stated: bool,
    started: bool,
}

impl Reader {
    /// Opens a file, a FIFO or `-`. It never waits for the other end of a pipe.
    pub fn open(path: &Path, options: &ReadOptions) -> Result<Self> {
        let (input, layout) = identify::open(path, options)?;
        Self::new(path, input, layout, options).map_err(|problem| Error::file(path, problem))
    }

    pub(super) fn new(path: &Path, input: Input, mut layout: Layout, options: &ReadOptions) -> Parsed<Self> {
        if options.recording.is_some() && layout.container != ARCHIVE {
            return Err("is not a SigMF archive; leave out --recording".into());
        }
        options.channels.map_or(Ok(()), |channels| layout.interleave(channels))?;
        layout.skip(options.skip_bytes);
        let channel = choose_channel(options.channel, layout.channels)?;
        let info = Info::resolve(path, &layout, options, matches!(input, Input::Pipe(_)))?;
        if let Input::File(file) = &input {
            files::protect(file);
        }
        let reader = Self {
            path: path.to_owned(),
            step_bytes: info.format.sample_bytes() * layout.channels,
            info,
            head: matches!(input, Input::Pipe(_)).then(Vec::new),
            input,
            segments: layout.segments.into(),
            channel,
            bytes: Vec::new(),
            skip_bytes: options.skip_bytes,
            format_stated: options.format.is_some(),
            started: false,
        };
        reader.warn_of_damage();
        Ok(reader)
    }

    /// The format, rate, frequency and length, and where they came from.
    pub fn info(&self) -> &Info {
        &self.info
    }

    /// None for a pipe, for several channels, and where other bytes lie between the samples. It must be
    /// asked for before the first read.
    pub fn raw_bytes(&self) -> Option<RawBytes> {
        let Input::File(file) = &self.input else { return None };
        let mut runs =
            self.segments.iter().map(|segment| segment.bytes.clone()).filter(|run| !run.is_empty());
        let first = runs.next()?;
        let place = runs.try_fold(first, |all, run| (all.end == run.start).then_some(all.start..run.end))?;
        let file = file.try_clone().ok().filter(|_| self.step_bytes == self.info.format.sample_bytes())?;
        Some(RawBytes { file: file.into(), place })
    }

    fn warn_of_damage(&self) {
        if let Some(damage) = &self.info.damage {
            tracing::warn!("{}: {damage}; using the samples that are there", self.path.display());
        }
    }

    /// Reads up to a chunk's bytes, never across a gap; `false` once the input has ended.
    fn fetch(&mut self, gap: &mut Option<Gap>) -> io::Result<bool> {
        let step_bytes = self.step_bytes as u64;
        let wanted = CHUNK_SAMPLES.min(MAX_READ_BYTES / self.step_bytes) * self.step_bytes;
        let file = match &mut self.input {
            Input::Pipe(pipe) => {
                let more = pipe.fill(&mut self.bytes, wanted)?;
                let skipped = self.skip_bytes.min(self.bytes.len() as u64);
                self.bytes.drain(..skipped as usize);
                self.skip_bytes -= skipped;
                return Ok(more);
            }
            Input::File(file) => file,
        };
        while let Some(segment) = self.segments.front_mut() {
            *gap = join_gaps(*gap, segment.gap.take());
            let count = (segment.byte_count() / step_bytes * step_bytes).min(wanted as u64);
            if count == 0 {
                self.segments.pop_front();
                continue;
            }
            file.seek(SeekFrom::Start(segment.bytes.start))?;
            segment.bytes.start += count;
            self.bytes.reserve(count as usize);
            if file.take(count).read_to_end(&mut self.bytes)? < count as usize {
                return Err(io::Error::other("became shorter while it was being read"));
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// Moves the chosen channel's samples to the front of `bytes`, and returns their byte count.
    fn gather_channel(&mut self, steps: usize) -> usize {
        let sample_bytes = self.info.format.sample_bytes();
        if self.step_bytes > sample_bytes {
            for step in 0..steps {
                let from = step * self.step_bytes + self.channel * sample_bytes;
                self.bytes.copy_within(from..from + sample_bytes, step * sample_bytes);
            }
        }
        steps * sample_bytes
    }

    /// Judges a pipe by the same first bytes however they come. `count` are about to be delivered.
    fn sniff(&mut self, count: usize, more: bool) -> Parsed<()> {
        let Some(head) = &mut self.head else { return Ok(()) };
        let count = if more { count } else { self.bytes.len() };
        head.extend(self.bytes[..count].iter().take(sniff::HEAD_BYTES - head.len()));
        let whole = self.head.take_if(|head| head.len() == sniff::HEAD_BYTES || !more);
        whole.map_or(Ok(()), |head| sniff::refuse_foreign(&head, self.format_stated))
    }

    fn next_chunk(&mut self, chunk: &mut Chunk) -> Parsed<bool> {
        chunk.gap = None;
        let more = self.fetch(&mut chunk.gap).map_err(|cause| describe(&cause))?;
        let steps = self.bytes.len() / self.step_bytes;
        self.sniff(steps * self.step_bytes, more)?;
        self.started |= steps > 0;
        let gathered = self.gather_channel(steps);
        self.info.format.decode(&self.bytes[..gathered], &mut chunk.samples);
        self.bytes.drain(..steps * self.step_bytes);
        if more || steps > 0 || chunk.gap.is_some() {
            return Ok(true);
        }
        let spare_bytes = std::mem::take(&mut self.bytes).len() as u64;
        if !self.started {
            return Err(no_sample(spare_bytes, self.info.format));
        }
        if spare_bytes > 0 {
            self.info.damage = Some(cut_sample(spare_bytes, self.info.format));
            self.warn_of_damage();
        }
        Ok(false)
    }
}

fn choose_channel(asked: Option<usize>, channels: usize) -> Parsed<usize> {
    match (asked, channels) {
        (None, 1) => Ok(0),
        (Some(channel), _) if channel < channels => Ok(channel),
        (_, 1) => Err("has one channel; leave out --channel, or state more with --channels".into()),
        _ => Err(format!("has {channels} channels; choose one with --channel, from 0 to {}", channels - 1)),
    }
}

impl SampleSource for Reader {
    fn sample_rate(&self) -> f64 {
        self.info.sample_rate
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        self.next_chunk(chunk).map_err(|problem| Error::file(&self.path, problem))
    }
}

//! Looks at the start of a recording or a pipe before the run, so that a mirrored or off-centre
//! signal, or an unnamed preset, costs no frame.

use super::search::Search;
use super::watch::Snippet;
use super::{Reading, Supply, Watch, remedies};
use crate::Result;
use crate::stream::{CHUNK_SAMPLES, Chunk, SampleSource};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Of a file whose flowgraph is named: three seconds at 10 MS/s.
const FILE_SAMPLES: u64 = 1 << 25;
/// A pipe cannot be read twice, so its samples wait in memory. `auto` may hold more.
const PIPE_SAMPLES: u64 = 1 << 20;
const AUTO_PIPE_SAMPLES: u64 = 1 << 23;
const SNIPPETS: usize = 4;
const AUTO_SNIPPETS: usize = 12;
/// A pipe that has begun is given up after this long without a sample.
const MAX_SILENCE: Duration = Duration::from_secs(5);
/// The latest samples of a slow pipe are tried this often, and whenever it stalls.
const SLOW_PIPE_INTERVAL: Duration = Duration::from_millis(100);
/// How many frame lengths those are.
const LATEST_FRAMES: f64 = 3.0;

pub struct Probe {
    /// What the command line says; with `auto`, one for each preset.
    pub readings: Vec<Reading>,
    pub auto: bool,
    /// The user has not said where the signal lies.
    pub may_shift: bool,
    pub supply: Supply,
    /// Of `--seconds`.
    pub max_samples: u64,
}

/// A source whose first chunks were read ahead.
pub struct Probed {
    pub source: Box<dyn SampleSource>,
    /// Takes the place of the source's own.
    pub sample_rate: f64,
    /// Ends with an error if the source did.
    held: VecDeque<Result<Chunk>>,
}

impl Probe {
    /// The reading that gives packets, if one does. A file is read to no purpose but this; a pipe's
    /// chunks are kept in `input`.
    pub fn run(&self, input: &mut Probed, stop_requested: &dyn Fn() -> bool) -> Option<Reading> {
        let (max_samples, mut snippets_left) = match (self.supply, self.auto) {
            (Supply::Pipe, false) => (PIPE_SAMPLES, SNIPPETS),
            (Supply::Pipe, true) => (AUTO_PIPE_SAMPLES, AUTO_SNIPPETS),
            (_, false) => (FILE_SAMPLES, SNIPPETS),
            (_, true) => (u64::MAX, AUTO_SNIPPETS),
        };
        let watch = Watch::new(&self.readings);
        let mut chunk = Chunk::default();
        let mut samples = 0;
        let mut tried_samples = 0;
        let mut tried_at = Instant::now();
        let mut more = true;
        while more && snippets_left > 0 && !stop_requested() {
            let read = input.source.read(&mut chunk);
            more = matches!(read, Ok(true));
            if more {
                watch.see(&mut chunk.samples);
                samples += chunk.samples.len() as u64;
            }
            let is_slow = chunk.samples.len() < CHUNK_SAMPLES && tried_at.elapsed() >= SLOW_PIPE_INTERVAL;
            let is_due = self.supply == Supply::Pipe && more && (chunk.samples.is_empty() || is_slow);
            if self.supply == Supply::Pipe && (read.is_err() || !chunk.samples.is_empty()) {
                input.held.push_back(read.map(|_| std::mem::take(&mut chunk)));
            }
            if is_due && samples > tried_samples {
                if let Some(found) = self.search(&self.latest(input, samples - tried_samples)) {
                    return Some(found);
                }
                tried_samples = samples;
                tried_at = Instant::now();
            }
            let has_dried_up = samples > 0 && samples == tried_samples && tried_at.elapsed() > MAX_SILENCE;
            more &= samples < max_samples.min(self.max_samples) && !has_dried_up;
            if !more {
                watch.cut();
            }
            if let Some(snippet) = watch.take_fresh() {
                // Steady noise must not use up the search of a long file.
                snippets_left -= usize::from(!self.auto || Search::new(&snippet).band().is_some());
                if let Some(found) = self.search(&snippet) {
                    return Some(found);
                }
            }
        }
        None
    }

    /// The end of what a pipe has given: `untried` samples, and the frames that reach into them.
    fn latest(&self, input: &Probed, untried: u64) -> Snippet {
        let frame_samples = self.readings.iter().map(Reading::frame_source_samples).fold(0.0, f64::max);
        let held = || input.held.iter().flatten().flat_map(|chunk| &chunk.samples);
        let wanted = untried as usize + (LATEST_FRAMES * frame_samples) as usize;
        let start = held().count().saturating_sub(wanted);
        Snippet::of(start as u64, held().skip(start).copied().collect())
    }

    fn search(&self, snippet: &Snippet) -> Option<Reading> {
        let search = Search::new(snippet);
        if self.auto {
            let any = |adapt: &dyn Fn(&Reading) -> Option<Reading>| self.readings.iter().find_map(adapt);
            return search
                .best_placed(&self.readings)
                .or_else(|| any(&|reading| search.rescaled(reading)))
                .or_else(|| any(&|reading| search.relinked(reading)));
        }
        let given = self.readings.first()?;
        if search.decodes(given) {
            return Some(given.clone());
        }
        // What the user has stated stands.
        let respects = |found: &Reading| found.input.swapped || !given.input.swapped;
        let shifted = || self.may_shift.then(|| search.shifted(given)).flatten();
        search.mirrored(given).or_else(shifted).filter(respects)
    }

    /// Logs what became of [`Self::run`].
    pub fn announce(&self, found: Option<&Reading>) {
        match found.map(|found| &found.flowgraph.name) {
            _ if !self.auto => {}
            Some(name) => tracing::info!("the signal is {name}"),
            None => {
                tracing::warn!("no preset gave a packet; going on as {}", self.readings[0].flowgraph.name)
            }
        }
        let Some(found) = found else { return };
        let given = self.readings.iter().find(|given| given.flowgraph.name == found.flowgraph.name);
        for finding in given.into_iter().flat_map(|given| remedies::between(given, found, self.supply)) {
            tracing::info!("{}; going on as with {}", finding.evidence, finding.flags.join(" "));
        }
    }
}

impl Probed {
    pub fn new(source: Box<dyn SampleSource>) -> Self {
        Self { sample_rate: source.sample_rate(), source, held: VecDeque::new() }
    }
}

impl SampleSource for Probed {
    fn sample_rate(&self) -> f64 {
        self.sample_rate
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let Some(held) = self.held.pop_front() else { return self.source.read(chunk) };
        *chunk = held?;
        Ok(true)
    }

    fn close(&mut self) -> Result<()> {
        self.source.close()
    }
}

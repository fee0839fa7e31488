//! Keeps the few stretches of a stream that are most likely to hold a frame.
//!
//! Only an eighth of the samples is looked at, for their power. A snippet begins at the stream's
//! start, wherever the power rises, and now and then in case a signal is too weak to make it rise.

use super::Reading;
use crate::Result;
use crate::dsp::{Complex32, vector};
use crate::stream::{Chunk, SampleSource};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

const BLOCK_SAMPLES: usize = 2048;
/// The part of each block whose power is measured.
const LOOK_SAMPLES: usize = 256;
/// A snippet begins this long before the look that saw a rise.
const LEAD_SAMPLES: usize = 2 * BLOCK_SAMPLES;
/// The power ratio that counts as a rise: 16 standard deviations of a look at white noise.
const RISE: f32 = 2.0;
const AVERAGE_BLOCKS: f32 = 32.0;
const SNIPPET_FRAMES: f64 = 6.0;
const MIN_SNIPPET_SAMPLES: usize = 1 << 18;
const MAX_SNIPPET_SAMPLES: usize = 1 << 21;
/// Snippet lengths for which rises are ignored after one was kept, unless they are far louder.
const REST_SNIPPETS: u64 = 4;
/// Snippet lengths after which one is taken without a rise.
const ROUTINE_SNIPPETS: u64 = 32;
const GLIMPSE_SAMPLES: usize = 1 << 14;

/// Consecutive samples of the source.
#[derive(Default)]
pub struct Snippet {
    pub start_sample: u64,
    pub samples: Vec<Complex32>,
    /// The sum and the largest of its looks' powers.
    energy: f32,
    peak_power: f32,
    /// Where in `samples` the power first rose.
    pub(super) rise_at: Option<usize>,
}

impl Snippet {
    pub(super) fn of(start_sample: u64, samples: Vec<Complex32>) -> Self {
        Self { start_sample, samples, ..Self::default() }
    }
}

#[derive(Default)]
struct State {
    snippet_samples: usize,
    position: u64,
    average_power: Option<f32>,
    /// The end of the previous chunk.
    lead: Vec<Complex32>,
    /// With the length that it is to reach.
    growing: Option<(Snippet, usize)>,
    rest_until: u64,
    routine_at: u64,
    loudest: Option<Arc<Snippet>>,
    latest_rise: Option<Arc<Snippet>>,
    latest: Option<Arc<Snippet>>,
    fresh: Option<Arc<Snippet>>,
    /// Every snippet made. One that nobody else holds gives its buffer to the next, since
    /// allocating these anew scatters the heap.
    made: Vec<Arc<Snippet>>,
    /// The loudest moment since it was last taken, with its power; None until someone asks.
    glimpse: Option<(Vec<Complex32>, f32)>,
    swapping: bool,
}

/// A handle that the source's thread and the run's share.
#[derive(Clone)]
pub struct Watch(Arc<Mutex<State>>);

impl Watch {
    /// Snippets are long enough for several frames under each of `readings`.
    pub fn new(readings: &[Reading]) -> Self {
        let longest = readings.iter().map(Reading::frame_source_samples).fold(0.0, f64::max);
        Self::with_length(
            ((SNIPPET_FRAMES * longest) as usize).clamp(MIN_SNIPPET_SAMPLES, MAX_SNIPPET_SAMPLES),
        )
    }

    fn with_length(snippet_samples: usize) -> Self {
        Self(Arc::new(Mutex::new(State { snippet_samples, ..State::default() })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `source`, with all that it delivers shown to this watch.
    pub fn over(&self, source: Box<dyn SampleSource>) -> Box<dyn SampleSource> {
        Box::new(Watched { source, watch: self.clone() })
    }

    pub(super) fn see(&self, samples: &mut [Complex32]) {
        let mut state = self.state();
        if state.swapping {
            samples.iter_mut().for_each(|sample| *sample = Complex32::new(sample.im, sample.re));
        }
        state.see(samples);
    }

    /// Completes the snippet in the making, however short it is.
    pub(super) fn cut(&self) {
        self.state().keep();
    }

    /// The snippet completed since the last call, if there is one.
    pub(super) fn take_fresh(&self) -> Option<Arc<Snippet>> {
        self.state().fresh.take()
    }

    /// The loudest snippet, and the latest that began with a rise if that is another.
    pub fn snippets(&self) -> Vec<Arc<Snippet>> {
        let state = self.state();
        let mut snippets: Vec<_> = state.loudest.iter().chain(&state.latest_rise).cloned().collect();
        snippets.dedup_by_key(|snippet| snippet.start_sample);
        snippets
    }

    /// The latest snippet that lies within `samples`.
    pub(super) fn latest_in(&self, samples: Range<u64>) -> Option<Arc<Snippet>> {
        let state = self.state();
        let kept = state.latest.iter().chain(&state.latest_rise).chain(&state.loudest);
        let end_of = |snippet: &Snippet| snippet.start_sample + snippet.samples.len() as u64;
        kept.filter(|snippet| samples.start <= snippet.start_sample && end_of(snippet) <= samples.end)
            .max_by_key(|snippet| snippet.start_sample)
            .cloned()
    }

    /// Begins a snippet now, unless one is in the making.
    pub(super) fn ask_for_snippet(&self) {
        self.state().routine_at = 0;
    }

    pub(super) fn snippet_samples(&self) -> usize {
        self.state().snippet_samples
    }

    /// A moment of the loudest chunk since the last call; empty if none has come.
    pub fn take_glimpse(&self) -> Vec<Complex32> {
        self.state().glimpse.replace((Vec::new(), -1.0)).unwrap_or_default().0
    }

    /// Swaps I and Q in all that follows, and forgets what came before.
    pub(super) fn start_swapping(&self) {
        let mut state = self.state();
        let snippet_samples = state.snippet_samples;
        let position = state.position;
        *state = State { snippet_samples, position, swapping: true, ..State::default() };
    }

    pub fn is_swapping(&self) -> bool {
        self.state().swapping
    }
}

impl State {
    fn see(&mut self, samples: &[Complex32]) {
        let mut loudest = (0, 0.0);
        for (index, block) in samples.chunks(BLOCK_SAMPLES).enumerate() {
            let at = index * BLOCK_SAMPLES;
            let power = power_without_dc(&block[..block.len().min(LOOK_SAMPLES)]);
            let rises = self.is_rise(power);
            if self.growing.is_none() && (rises || self.position >= self.routine_at) {
                self.begin(&samples[..at]);
            }
            self.position += block.len() as u64;
            self.grow(block, power, rises);
            loudest = if power > loudest.1 { (at, power) } else { loudest };
        }
        if let Some((glimpse, power)) = self.glimpse.as_mut().filter(|(_, power)| loudest.1 > *power) {
            let from = &samples[loudest.0.min(samples.len().saturating_sub(GLIMPSE_SAMPLES))..];
            (*glimpse, *power) = (from[..from.len().min(GLIMPSE_SAMPLES)].to_vec(), loudest.1);
        }
        self.lead
            .drain(..(self.lead.len() + samples.len()).saturating_sub(LEAD_SAMPLES).min(self.lead.len()));
        self.lead.extend_from_slice(last(samples, LEAD_SAMPLES));
    }

    fn is_rise(&mut self, power: f32) -> bool {
        let average = self.average_power.unwrap_or(power);
        self.average_power = Some(average + (power - average) / AVERAGE_BLOCKS);
        let loudest_yet = self.loudest.as_ref().is_none_or(|snippet| power > RISE * snippet.peak_power);
        power > RISE * average && (self.position >= self.rest_until || loudest_yet)
    }

    fn begin(&mut self, earlier_in_chunk: &[Complex32]) {
        let near = last(earlier_in_chunk, LEAD_SAMPLES);
        let mut samples = self.spare_buffer().unwrap_or_default();
        samples.clear();
        samples.reserve(self.snippet_samples + BLOCK_SAMPLES);
        samples.extend_from_slice(last(&self.lead, LEAD_SAMPLES - near.len()));
        samples.extend_from_slice(near);
        let start_sample = self.position - samples.len() as u64;
        self.growing = Some((Snippet { start_sample, samples, ..Snippet::default() }, self.snippet_samples));
    }

    fn spare_buffer(&mut self) -> Option<Vec<Complex32>> {
        let unused = self.made.iter().position(|snippet| Arc::strong_count(snippet) == 1)?;
        Some(Arc::into_inner(self.made.swap_remove(unused))?.samples)
    }

    fn grow(&mut self, block: &[Complex32], power: f32, rises: bool) {
        let Some((snippet, length)) = &mut self.growing else { return };
        if rises && snippet.rise_at.is_none() {
            // What rose must not be cut off by the end of a snippet that began before it.
            (snippet.rise_at, *length) =
                (Some(snippet.samples.len()), snippet.samples.len() + self.snippet_samples);
        }
        snippet.samples.extend_from_slice(block);
        (snippet.energy, snippet.peak_power) = (snippet.energy + power, snippet.peak_power.max(power));
        if snippet.samples.len() >= *length {
            self.keep();
        }
    }

    fn keep(&mut self) {
        let Some((snippet, _)) = self.growing.take() else { return };
        let snippet = Arc::new(snippet);
        let length = self.snippet_samples as u64;
        self.routine_at = self.position + ROUTINE_SNIPPETS * length;
        if snippet.rise_at.is_some() {
            self.rest_until = self.position + REST_SNIPPETS * length;
            self.latest_rise = Some(snippet.clone());
        }
        if self.loudest.as_ref().is_none_or(|loudest| snippet.energy > loudest.energy) {
            self.loudest = Some(snippet.clone());
        }
        self.made.push(snippet.clone());
        self.latest = Some(snippet.clone());
        self.fresh = Some(snippet);
    }
}

fn last(samples: &[Complex32], count: usize) -> &[Complex32] {
    &samples[samples.len().saturating_sub(count)..]
}

/// Zero for samples that are not numbers.
fn power_without_dc(look: &[Complex32]) -> f32 {
    const ONES: [Complex32; LOOK_SAMPLES] = [Complex32::ONE; LOOK_SAMPLES];
    let count = look.len() as f32;
    let mean = vector::correlate(look, &ONES[..look.len()]) / count;
    Some(vector::energy(look) / count - mean.norm_sqr())
        .filter(|power| power.is_finite())
        .unwrap_or(0.0)
        .max(0.0)
}

struct Watched {
    source: Box<dyn SampleSource>,
    watch: Watch,
}

impl SampleSource for Watched {
    fn sample_rate(&self) -> f64 {
        self.source.sample_rate()
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let more = self.source.read(chunk)?;
        self.watch.see(&mut chunk.samples);
        Ok(more)
    }

    fn close(&mut self) -> Result<()> {
        self.watch.cut();
        self.source.close()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;

    #[test]
    fn a_lone_burst_is_kept_whole_wherever_it_lies_and_however_the_stream_is_cut() {
        let noise = random::noise(&mut random::stream(1, &[]), 400_000);
        for (start, chunk_samples) in [(0, 32_768), (28_000, 1000), (32_700, 32_768), (250_001, 777)] {
            let (mut stream, watch) = (noise.clone(), Watch::with_length(30_000));
            vector::scale(&mut stream[start..start + 20_000], 2.0);
            stream.chunks_mut(chunk_samples).for_each(|chunk| watch.see(chunk));
            watch.cut();
            let snippet = &watch.snippets()[0];
            let kept = snippet.start_sample as usize..snippet.start_sample as usize + snippet.samples.len();
            assert!(kept.start <= start && kept.end >= start + 20_000, "{start} is not in {kept:?}");
            assert!(kept.len() < 65_000 && snippet.samples == stream[kept]);
        }
    }

    #[test]
    fn buffers_are_used_again_but_never_while_someone_holds_them() {
        let (mut noise, watch) =
            (random::noise(&mut random::stream(1, &[]), 200_000), Watch::with_length(5000));
        watch.see(&mut noise);
        let held = watch.take_fresh().unwrap();
        let before = held.samples.clone();
        for _ in 0..50 {
            watch.see(&mut noise);
            let fresh = watch.take_fresh().unwrap();
            assert_eq!(fresh.samples[0], noise[fresh.start_sample as usize % noise.len()]);
        }
        assert_eq!(held.samples, before);
        assert!(watch.state().made.len() <= 5);
    }
}

//! The stretch of the stream that the defences are working on, and its power span by span.
//!
//! Samples and spans are numbered from the start of the stream.

use crate::dsp::simd::*;
use crate::dsp::{Complex32, vector};
use std::ops::Range;

#[derive(Clone, Copy)]
pub struct Span {
    pub power: f32,
    /// That of its strongest sample.
    pub peak_power: f32,
}

#[derive(Clone)]
pub struct Line {
    pub span_samples: i64,
    /// No more samples will come.
    pub has_ended: bool,
    samples: Vec<Complex32>,
    first_sample: i64,
    spans: Vec<Span>,
    first_span: i64,
}

impl Line {
    pub fn new(span_samples: usize) -> Self {
        Self {
            span_samples: span_samples as i64,
            has_ended: false,
            samples: Vec::new(),
            first_sample: 0,
            spans: Vec::new(),
            first_span: 0,
        }
    }

    pub fn append(&mut self, samples: &[Complex32]) {
        vector::append(&mut self.samples, samples);
    }

    pub fn end_sample(&self) -> i64 {
        self.first_sample + self.samples.len() as i64
    }

    /// The first span that has not been measured.
    pub fn end_span(&self) -> i64 {
        self.first_span + self.spans.len() as i64
    }

    /// Those of `range` that the line holds.
    pub fn samples(&self, range: Range<i64>) -> &[Complex32] {
        &self.samples[held(range, self.first_sample, self.samples.len())]
    }

    pub fn samples_mut(&mut self, range: Range<i64>) -> &mut [Complex32] {
        let held = held(range, self.first_sample, self.samples.len());
        &mut self.samples[held]
    }

    /// The mean power of [`Self::samples`]; zero if there are none.
    pub fn power(&self, range: Range<i64>) -> f32 {
        mean_power(self.samples(range))
    }

    /// Those of `range` that have been measured.
    pub fn spans(&self, range: Range<i64>) -> &[Span] {
        &self.spans[held(range, self.first_span, self.spans.len())]
    }

    pub fn samples_of(&self, spans: Range<i64>) -> Range<i64> {
        spans.start * self.span_samples..spans.end * self.span_samples
    }

    /// Measures the spans up to `end_span`.
    pub fn measure_until(&mut self, end_span: i64) {
        for span in self.end_span()..end_span {
            self.spans.push(measure(self.samples(self.samples_of(span..span + 1))));
        }
    }

    /// Measures again the spans that hold `changed`. Those samples count with `extra_power` more.
    pub fn remeasure(&mut self, changed: Range<i64>, extra_power: f32) {
        let end_span = ((changed.end + self.span_samples - 1) / self.span_samples).min(self.end_span());
        for span in changed.start / self.span_samples..end_span {
            let own = self.samples_of(span..span + 1);
            let share =
                (own.end.min(changed.end) - own.start.max(changed.start)) as f32 / self.span_samples as f32;
            let mut measured = measure(self.samples(own));
            measured.power += share * extra_power;
            self.spans[(span - self.first_span) as usize] = measured;
        }
    }

    /// Replaces `output` with the samples before `sample`, which the line then no longer holds.
    pub fn release(&mut self, sample: i64, output: &mut Vec<Complex32>) {
        let count = held(0..sample, self.first_sample, self.samples.len()).len();
        output.clear();
        if count > 0 {
            // What stays is short, so it is copied and the buffers change places.
            vector::append(output, &self.samples[count..]);
            self.samples.truncate(count);
            std::mem::swap(output, &mut self.samples);
            self.first_sample += count as i64;
        }
    }

    /// Drops the spans before `span`.
    pub fn forget(&mut self, span: i64) {
        let spans = held(0..span, self.first_span, self.spans.len());
        self.first_span += self.spans.drain(spans).len() as i64;
    }
}

pub fn mean_power(samples: &[Complex32]) -> f32 {
    vector::energy(samples) / samples.len().max(1) as f32
}

/// Where `range` lies among `len` items that begin with number `first`.
fn held(range: Range<i64>, first: i64, len: usize) -> Range<usize> {
    let index = |number: i64| (number - first).clamp(0, len as i64) as usize;
    index(range.start)..index(range.end.max(range.start))
}

fn measure(samples: &[Complex32]) -> Span {
    vectorised!(move |simd| {
        let mut energy = Reals::splat(simd, 0.0);
        let mut peak = Reals::splat(simd, 0.0);
        for part in samples.as_chunks::<LANES>().0 {
            let powers = Lanes::load_jumbled(simd, part, 0).norm_sqr();
            energy += powers;
            peak = peak.max(powers);
        }
        Span { power: energy.reduce_sum() / samples.len() as f32, peak_power: peak.reduce_max() }
    })
}

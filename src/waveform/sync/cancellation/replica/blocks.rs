//! A frame in overlapping blocks, in each of which the channel is a product of spectra.
//!
//! Spectra run from minus half the sample rate upwards, so that a delay is one straight ramp. They
//! are kept rounded, since a frame's would outgrow the caches, and with their lanes jumbled.

use super::Arrival;
use crate::dsp::simd::*;
use crate::dsp::strip::ShortBlock;
use crate::dsp::{Complex32, Fft, Tone, ZERO, vector};
use std::ops::Range;

/// A block is this many times as long as the paths reach to either side.
const REACHES_PER_BLOCK: usize = 8;
const MIN_BLOCK_SAMPLES: usize = 512;
/// Summing this many neighbouring bins keeps the paths that matter, and an eighth of the noise.
pub const GROUP_BINS: usize = 8;
/// The shift that puts frequency zero in the middle bin.
const HALF_RATE_CYCLES: f64 = 0.5;

#[derive(Clone, Copy)]
pub struct Shape {
    pub size: usize,
    /// The samples at each end that a block shares with its neighbour.
    pub reach: usize,
    pub hop: usize,
}

impl Shape {
    /// Where a block's spectrum lies among all.
    fn vectors(self, block: usize) -> Range<usize> {
        block * self.size / LANES..(block + 1) * self.size / LANES
    }
}

/// What changes steadily from one block to the next.
#[derive(Clone, Copy, Default)]
pub struct Drift {
    pub turns: f64,
    pub slip_samples: f64,
}

impl Drift {
    /// What it does to a spectrum of `bins` over so many `blocks`.
    pub fn ramp(self, blocks: f64, bins: usize) -> Tone {
        let slip_samples = self.slip_samples * blocks;
        Tone::new(self.turns * blocks + HALF_RATE_CYCLES * slip_samples, -slip_samples / bins as f64)
    }
}

/// A frequency response in the frame's middle, and its change from block to block.
pub struct Channel {
    pub response: Vec<Complex32>,
    pub change: Vec<Complex32>,
}

pub struct Block<'a> {
    pub sent: &'a [ShortBlock],
    /// The spectrum heard, times the conjugate of the one sent.
    pub cross: &'a [ShortBlock],
    /// The same, summed over each [`GROUP_BINS`].
    pub groups: &'a [Complex32],
    /// The inverse of the power heard, so that a loud neighbour spoils only its own blocks.
    pub weight: f32,
    /// In blocks from the frame's middle.
    pub time: f64,
}

pub struct Blocks {
    shape: Shape,
    fft: Fft,
    sent: Vec<ShortBlock>,
    cross: Vec<ShortBlock>,
    groups: Vec<Complex32>,
    weights: Vec<f32>,
    sorted_powers: Vec<f32>,
    middle: f64,
    heard_samples: usize,
    /// One block's samples or bins.
    scratch: Vec<Complex32>,
}

impl Blocks {
    pub fn new(reach_samples: usize) -> Self {
        let size = (REACHES_PER_BLOCK * reach_samples).next_power_of_two().max(MIN_BLOCK_SAMPLES);
        let reach = size / REACHES_PER_BLOCK;
        Self {
            shape: Shape { size, reach, hop: size - 2 * reach },
            fft: Fft::new(size),
            sent: Vec::new(),
            cross: Vec::new(),
            groups: Vec::new(),
            weights: Vec::new(),
            sorted_powers: Vec::new(),
            middle: 0.0,
            heard_samples: 0,
            scratch: vec![ZERO; size],
        }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn iter(&self) -> impl Iterator<Item = Block<'_>> {
        let size = self.shape.size;
        self.weights.iter().enumerate().map(move |(index, &weight)| Block {
            sent: &self.sent[self.shape.vectors(index)],
            cross: &self.cross[self.shape.vectors(index)],
            groups: &self.groups[index * size / GROUP_BINS..][..size / GROUP_BINS],
            weight,
            time: index as f64 - self.middle,
        })
    }

    /// Takes what was sent, and what was heard of it. Each block is finished while it is in the cache.
    pub fn compare(&mut self, sent: &[Complex32], heard: &[Complex32], arrival: Arrival) {
        let Shape { size, reach, hop } = self.shape;
        let bins = heard.len().div_ceil(hop) * size;
        self.sent.resize(bins / LANES, ShortBlock::default());
        self.cross.resize(bins / LANES, ShortBlock::default());
        self.groups.resize(bins / GROUP_BINS, ZERO);
        self.sorted_powers.clear();
        self.heard_samples = heard.len();
        let to_bins = Tone::new(0.0, HALF_RATE_CYCLES - arrival.cfo_cycles);
        for (index, part) in heard.chunks(hop).enumerate() {
            self.send_block(index, sent, arrival);
            let scratch = &mut self.scratch[..];
            scratch[..reach].fill(ZERO);
            to_bins.skip(index * hop).rotate_from(&mut scratch[reach..][..part.len()], part);
            scratch[reach + part.len()..].fill(ZERO);
            self.fft.forward(scratch);
            let spectra =
                self.cross[self.shape.vectors(index)].iter_mut().zip(&self.sent[self.shape.vectors(index)]);
            vectorised!(move |simd| for ((cross, sent), bins) in
                spectra.zip(scratch.as_chunks_mut::<LANES>().0)
            {
                let product = Lanes::load_jumbled(simd, bins, 0).mul_conj(sent.get(simd));
                cross.set(product);
                product.store_jumbled(bins, 0);
            });
            sum_groups(&self.scratch, &mut self.groups[index * size / GROUP_BINS..]);
            self.sorted_powers.push(vector::energy(part) / part.len() as f32);
        }
        self.weigh();
    }

    /// Takes another signal for the one sent, to be synthesised in the same blocks.
    pub fn send(&mut self, sent: &[Complex32], arrival: Arrival) {
        (0..self.weights.len()).for_each(|index| self.send_block(index, sent, arrival));
    }

    fn send_block(&mut self, index: usize, sent: &[Complex32], arrival: Arrival) {
        let Shape { reach, hop, .. } = self.shape;
        shift_window(
            sent,
            (index * hop) as isize - reach as isize - arrival.delay_samples,
            &mut self.scratch,
        );
        self.fft.forward(&mut self.scratch);
        let spectrum =
            self.sent[self.shape.vectors(index)].iter_mut().zip(self.scratch.as_chunks::<LANES>().0);
        vectorised!(move |simd| for (kept, bins) in spectrum {
            kept.set(Lanes::load_jumbled(simd, bins, 0));
        })
    }

    /// No block counts for more than a typical one: a quiet one may just have lost its samples.
    fn weigh(&mut self) {
        self.weights.clone_from(&self.sorted_powers);
        let count = self.weights.len();
        let median = *self.sorted_powers.select_nth_unstable_by(count / 2, f32::total_cmp).1;
        for weight in &mut self.weights {
            let power = weight.max(median);
            *weight = if power.is_normal() { power.recip() } else { 0.0 };
        }
        let moment: f32 = self.weights.iter().enumerate().map(|(index, weight)| index as f32 * weight).sum();
        self.middle = f64::from(moment / self.weights.iter().sum::<f32>().max(f32::MIN_POSITIVE));
    }

    /// Replaces `copy` with what was sent, as it would have been heard through `channel`.
    pub fn synthesise(
        &mut self,
        channel: &Channel,
        drift: Drift,
        cfo_cycles: f64,
        copy: &mut Vec<Complex32>,
    ) {
        let Shape { size, reach, hop } = self.shape;
        let from_bins = Tone::new(0.0, cfo_cycles - HALF_RATE_CYCLES);
        let response = channel.response.as_chunks::<LANES>().0;
        let change = channel.change.as_chunks::<LANES>().0;
        copy.clear();
        for index in 0..self.weights.len() {
            let time = index as f64 - self.middle;
            let sent = &self.sent[self.shape.vectors(index)];
            let output = self.scratch.as_chunks_mut::<LANES>().0;
            vectorised!(move |simd| {
                let mut ramp = drift.ramp(time, size).jumbled_lanes(simd);
                for (((output, sent), response), change) in
                    output.iter_mut().zip(sent).zip(response).zip(change)
                {
                    let change = Lanes::load_jumbled(simd, change, 0).scale(time as f32);
                    let response = Lanes::load_jumbled(simd, response, 0) + change;
                    (sent.get(simd) * response * ramp.advance()).store_jumbled(output, 0);
                }
            });
            self.fft.inverse(&mut self.scratch);

            // The ramp had the drift's phase in the block's middle; it also runs on within the block.
            let mut carrier = from_bins.skip(index * hop);
            carrier.start_turns -= drift.turns / 2.0;
            carrier.step_turns += drift.turns / hop as f64;
            let part = &mut self.scratch[reach..][..hop.min(self.heard_samples - copy.len())];
            carrier.rotate(part);
            vector::append(copy, part);
        }
    }
}

fn sum_groups(bins: &[Complex32], sums: &mut [Complex32]) {
    let groups: &[[f32; 2 * GROUP_BINS]] = bytemuck::cast_slice(bins);
    vectorised!(move |simd| for (group, sum) in groups.iter().zip(sums) {
        let (low, high) = Reals::load_array_ref(simd, group).split();
        let (low, high) = (low + high).split();
        let pairs = (low + high).to_array();
        *sum = Complex32::new(pairs[0] + pairs[2], pairs[1] + pairs[3]);
    })
}

/// Fills `window` with `samples` from `first` on, or zeros, shifted by half the sample rate.
fn shift_window(samples: &[Complex32], first: isize, window: &mut [Complex32]) {
    let inside = |index: isize| index.clamp(0, samples.len() as isize) as usize;
    let part = &samples[inside(first)..inside(first + window.len() as isize)];
    let before = (-first).clamp(0, window.len() as isize) as usize;
    window[..before].fill(ZERO);
    let parts: &[f32] = bytemuck::cast_slice(part);
    let shifted: &mut [f32] = bytemuck::cast_slice_mut(&mut window[before..][..part.len()]);
    // Each sign stands twice, for I and for Q.
    let signs: [f32; LANES] =
        std::array::from_fn(|lane| if (before + lane / 2).is_multiple_of(2) { 1.0 } else { -1.0 });
    vectorised!(move |simd| for at in steps(parts.len()) {
        store_reals(load_reals(simd, parts, at) * Reals::load_array(simd, signs), shifted, at);
    });
    window[before + part.len()..].fill(ZERO);
}

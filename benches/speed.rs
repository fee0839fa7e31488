//! Kernels and whole receivers, on one thread. `cargo bench`

// The kernels are private to the crate, so their source is built into this benchmark, which uses
// only a few of them.
#![allow(dead_code, unused_imports, unused_macros)]

#[path = "../src/dsp/mod.rs"]
mod dsp;
#[path = "../src/error.rs"]
mod error;
#[path = "../src/files/mod.rs"]
mod files;
#[path = "../src/link/mod.rs"]
mod link;
#[path = "../src/settings/mod.rs"]
mod settings;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use dsp::{Complex32, Resampler, Tone, random};
use error::{Error, Result};
use link::{Code, Codec, Decoder, Modulation, Packet};
use std::sync::Arc;
use tutti::Flowgraph;

fn noise(len: usize) -> Vec<Complex32> {
    let mut rng = random::stream(1, &[]);
    (0..len).map(|_| random::gaussian(&mut rng)).collect()
}

/// Per sample, or per coded bit.
fn kernels(criterion: &mut Criterion) {
    const LEN: usize = 8192;
    let mut group = criterion.benchmark_group("kernel");
    group.throughput(Throughput::Elements(LEN as u64));
    let mut samples = noise(LEN);
    let llrs: Vec<f32> = samples.iter().map(|sample| sample.re).collect();

    let (mut resampler, mut output) = (Resampler::new(1.00004, 1.0), Vec::new());
    group.bench_function("resampler", |bencher| {
        bencher.iter(|| {
            output.clear();
            resampler.process(&samples, &mut output);
        })
    });
    group.bench_function("oscillator", |bencher| bencher.iter(|| Tone::new(0.0, 0.01).rotate(&mut samples)));

    let mut decoder = Decoder::new(Arc::new(
        Codec::new(Code::Half, Modulation::Qpsk, LEN, 1).expect("a frame of this size is allowed"),
    ));
    let (mut packet, mut extrinsic) = (Packet::default(), llrs.clone());
    group.bench_function("viterbi", |bencher| bencher.iter(|| decoder.decode(0, &llrs, &mut packet)));
    group.bench_function("bcjr", |bencher| {
        bencher.iter(|| {
            extrinsic.copy_from_slice(&llrs);
            decoder.extrinsic(&mut extrinsic);
        })
    });
}

/// Per sample, on back-to-back impaired frames and on noise.
fn receivers(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("receiver");
    group.sample_size(20);
    for preset in ["ofdma", "idma", "oqam", "ofcdm"] {
        let flowgraph = Flowgraph::load_with(preset, &["channel.gap_max_samples=0"]).expect("a preset loads");
        let frames =
            flowgraph.simulate(&vec![[0x5a; 4000]; flowgraph.users()], 1).expect("every user may send");
        let mut receiver = flowgraph.receiver("best").expect("a working link has a receiver");
        group.throughput(Throughput::Elements(frames.len() as u64));
        for (name, samples) in [("frames", &frames), ("noise", &noise(frames.len()))] {
            group.bench_function(format!("{preset}/{name}"), |bencher| {
                bencher.iter(|| (receiver.process(samples), receiver.finish()))
            });
        }
    }
}

criterion_group!(benches, kernels, receivers);
criterion_main!(benches);

//! Plain ways to make and to spoil a recording, which share no code with the crate.

use crate::support::{Dice, Sandbox, of_type};
use serde_json::{Value, json};
use std::f64::consts::{PI, TAU};
use tutti::{Complex32, Flowgraph};

/// The name and sample rate of each preset that can receive a recording.
pub fn working_presets(sandbox: &Sandbox) -> Vec<(String, f64)> {
    let working = |preset: &Value| {
        let name = preset["name"].as_str()?;
        let flowgraph = Flowgraph::load(name).ok().filter(|flowgraph| flowgraph.receiver("best").is_ok())?;
        Some((name.to_owned(), flowgraph.sample_rate()))
    };
    sandbox.json("list").iter().filter_map(working).collect()
}

/// The test pattern through the preset's channel, but for its DC spike, which a shift would move.
pub fn air(sandbox: &Sandbox, preset: &str, frames: usize, flags: &str) -> Vec<Complex32> {
    sandbox.run(&format!(
        "tx {preset} --impair --set channel.dc_db=-100 {flags} --frames {frames} --force --out air.cf32"
    ));
    sandbox.read_samples("air.cf32")
}

/// The intact packets, by user and then in order.
pub fn packets(lines: &[Value]) -> Vec<Value> {
    let mut intact: Vec<_> =
        of_type(lines, "frame").into_iter().filter(|frame| frame["crc_ok"] == true).collect();
    intact.sort_by_key(|frame| frame["user"].as_u64());
    intact.iter().map(|frame| json!([frame["user"], frame["seq"], frame["payload_hex"]])).collect()
}

pub fn noise(samples: usize, amplitude: f32) -> Vec<Complex32> {
    let mut dice = Dice::new(7);
    (0..samples).map(|_| dice.gaussian() * amplitude).collect()
}

pub fn swapped(samples: &[Complex32]) -> Vec<Complex32> {
    samples.iter().map(|sample| Complex32::new(sample.im, sample.re)).collect()
}

pub fn shifted(samples: &[Complex32], cycles: f64) -> Vec<Complex32> {
    let turn = |n: usize| Complex32::cis((TAU * (cycles * n as f64).fract()) as f32);
    samples.iter().enumerate().map(|(n, sample)| sample * turn(n)).collect()
}

/// To `factor` times the rate, which is at least 1, by a sinc under a parabola squared.
pub fn plain_resample(samples: &[Complex32], factor: f64) -> Vec<Complex32> {
    const REACH: usize = 24;
    let at = |time: f64| -> Complex32 {
        let (whole, sine) = (time as usize, (PI * time).sin());
        let term = |n: usize| {
            let distance = time - n as f64;
            let sign = if n.is_multiple_of(2) { 1.0 } else { -1.0 };
            let sinc = if distance.abs() < 1e-4 { 1.0 } else { sign * sine / (PI * distance) };
            samples[n] * (sinc * (1.0 - (distance / REACH as f64).powi(2)).powi(2)) as f32
        };
        ((whole + 1).saturating_sub(REACH)..samples.len().min(whole + REACH + 1)).map(term).sum()
    };
    (0..(samples.len() as f64 * factor) as usize).map(|n| at(n as f64 / factor)).collect()
}

//! Picking a channel's paths out of its response over delay.

use crate::dsp::Complex32;
use std::ops::Range;

/// A delay is worth keeping where its power passes twice the noise; a little more keeps chance
/// peaks from widening the span.
pub const KEEP_ABOVE_NOISE: f32 = 2.5;

/// Copies the items of the periodic `response` from delay `first` on.
pub fn copy_delays(response: &[Complex32], first: isize, part: &mut [Complex32]) {
    let from = &response[first.rem_euclid(response.len() as isize) as usize..];
    let (head, tail) = part.split_at_mut(from.len().min(part.len()));
    head.copy_from_slice(&from[..head.len()]);
    tail.copy_from_slice(&response[..tail.len()]);
}

/// The run of `powers` that most exceeds `price` an item, and by how much.
pub fn richest_run(powers: &[f32], price: f32) -> (Range<usize>, f32) {
    let mut best = (0..1, f32::MIN);
    let mut start = 0;
    let mut gain = 0.0;
    for (index, power) in powers.iter().enumerate() {
        (start, gain) = if gain > 0.0 { (start, gain + (power - price)) } else { (index, power - price) };
        if gain > best.1 {
            best = (start..index + 1, gain);
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;

    #[test]
    fn the_richest_run_is_the_best_of_all_runs() {
        let mut rng = random::stream(1, &[]);
        for price in [0.5, 1.0, 2.5, 20.0] {
            let powers: Vec<_> = random::noise(&mut rng, 40).iter().map(|x| x.norm_sqr()).collect();
            let gain =
                |run: &Range<usize>| powers[run.clone()].iter().map(|power| power - price).sum::<f32>();
            let runs = (0..40).flat_map(|start| (start + 1..=40).map(move |end| start..end));
            assert_eq!(Some(richest_run(&powers, price).0), runs.max_by(|a, b| gain(a).total_cmp(&gain(b))));
        }
    }
}

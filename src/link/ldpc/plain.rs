//! The textbook decoder, which the fast one is tested against: sum-product belief propagation in
//! floating point, one check after another.

use super::graph::{Entry, Graph};
use super::transport::Transport;

/// Keeps `atanh` finite.
const SUREST: f64 = 1.0 - 1e-12;

/// The belief in every bit of every block after at most `iterations`.
pub fn beliefs(code: &Transport, llrs: &[f32], iterations: usize) -> Vec<f64> {
    let checks = checks(&code.graph);
    let mut words = vec![0.0; code.word_bits()];
    code.sources.iter().zip(llrs).for_each(|(&source, &llr)| words[source as usize] += f64::from(llr));
    for beliefs in words.chunks_exact_mut(code.graph.bits()) {
        beliefs[code.fillers.clone()].fill(f64::INFINITY);
        let mut messages: Vec<Vec<f64>> = checks.iter().map(|bits| vec![0.0; bits.len()]).collect();
        for _ in 0..iterations {
            checks.iter().zip(&mut messages).for_each(|(bits, messages)| update(bits, messages, beliefs));
            let holds = |bits: &Vec<usize>| bits.iter().filter(|&&bit| beliefs[bit] < 0.0).count() % 2 == 0;
            if checks.iter().all(holds) {
                break;
            }
        }
    }
    words
}

/// The tanh rule for one check.
fn update(bits: &[usize], messages: &mut [f64], beliefs: &mut [f64]) {
    bits.iter().zip(&*messages).for_each(|(&bit, message)| beliefs[bit] -= message);
    let means: Vec<f64> = bits.iter().map(|&bit| (beliefs[bit] / 2.0).tanh()).collect();
    for (index, (&bit, message)) in bits.iter().zip(messages).enumerate() {
        let others = means[..index].iter().product::<f64>() * means[index + 1..].iter().product::<f64>();
        *message = 2.0 * (SUREST * others).atanh();
        beliefs[bit] += *message;
    }
}

/// For each check, the bits that it joins.
pub fn checks(graph: &Graph) -> Vec<Vec<usize>> {
    let bit = |entry: &Entry, check| entry.column * graph.lifting + (check + entry.shift) % graph.lifting;
    let lifted = graph.rows.iter().flat_map(|row| (0..graph.lifting).map(move |check| (row, check)));
    lifted.map(|(row, check)| row.iter().map(|entry| bit(entry, check)).collect()).collect()
}

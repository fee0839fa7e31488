//! The code against other people's, and the fast decoder against the plain one.

use super::graph::{BaseGraph, Graph, lifting_sizes};
use super::{Ldpc, Transport, plain};
use crate::dsp::{from_db, random};
use clap::ValueEnum;
use ldpc_toolbox::codes::nr5g;
use rand::RngExt;

fn random_bits(rng: &mut random::Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| rng.random_range(0..2)).collect()
}

/// A random message, its coded bits, and their true soft bits as BPSK in white noise.
fn send(code: &mut Ldpc, ebn0_db: f64, rng: &mut random::Rng) -> (Vec<u8>, Vec<u8>, Vec<f32>) {
    let message = random_bits(rng, code.message_bits());
    let mut coded = vec![0; code.coded_bits()];
    code.encode(&message, &mut coded).unwrap();
    let variance = 0.5 * coded.len() as f64 / message.len() as f64 / from_db(ebn0_db);
    let received =
        coded.iter().map(|&bit| 1.0 - 2.0 * f64::from(bit) + variance.sqrt() * random::normal(rng));
    let llrs = received.map(|received| (2.0 * received / variance) as f32).collect();
    (message, coded, llrs)
}

fn decoded(code: &mut Ldpc, llrs: &[f32]) -> Vec<u8> {
    let mut message = vec![0; code.message_bits()];
    code.decode(llrs, &mut message).unwrap();
    message
}

/// Every shift of a set is below the set's largest size, so those sizes show the whole table.
#[test]
fn the_graphs_are_those_of_ldpc_toolbox() {
    let mut their_sizes = nr5g::LiftingSize::value_variants().to_vec();
    their_sizes.sort_by_key(|&size| usize::from(size));
    assert!(lifting_sizes().eq(their_sizes.iter().map(|&size| usize::from(size))));
    for (ours, theirs) in [(BaseGraph::One, nr5g::BaseGraph::BG1), (BaseGraph::Two, nr5g::BaseGraph::BG2)] {
        for &size in their_sizes.iter().filter(|&&size| !(16..=192).contains(&usize::from(size))) {
            let checks = plain::checks(&Graph::new(ours, size.into(), ours.rows()));
            let matrix = theirs.h(size);
            assert_eq!(checks.len(), matrix.num_rows());
            assert!(checks.iter().enumerate().all(|(row, bits)| matrix.iter_row(row).eq(bits)), "{size:?}");
        }
    }
}

#[test]
fn every_lifting_size_encodes_to_a_codeword() {
    let mut rng = random::stream(1, &[]);
    for base in [BaseGraph::One, BaseGraph::Two] {
        for lifting in lifting_sizes() {
            let graph = Graph::new(base, lifting, 8);
            let mut word = random_bits(&mut rng, base.systematic_columns() * lifting);
            word.resize(graph.bits(), 0);
            graph.encode(&mut word);
            let holds = |bits: &Vec<usize>| bits.iter().fold(0, |sum, &bit| sum ^ word[bit]) == 0;
            assert!(plain::checks(&graph).iter().all(holds), "{base:?}, lifted by {lifting}");
        }
    }
}

#[test]
fn the_coded_bits_are_those_of_py3gpp() {
    let bits = |hex: &str, len: &str| -> Vec<u8> {
        let digits = hex.chars().map(|digit| digit.to_digit(16).unwrap() as u8);
        let bits = digits.flat_map(|digit| [3, 2, 1, 0].map(|bit| digit >> bit & 1));
        bits.take(len.parse().unwrap()).collect()
    };
    let vectors = include_str!("../../../tests/data/ldpc/vectors.txt");
    let words: Vec<&str> =
        vectors.lines().filter(|line| !line.starts_with('#')).flat_map(str::split_whitespace).collect();
    assert_eq!(words.len(), 5 * 14);
    for [message_bits, coded_bits, bits_per_symbol, message, expected] in words.as_chunks().0 {
        let (message, expected) = (bits(message, message_bits), bits(expected, coded_bits));
        let mut code =
            Ldpc::for_symbols(message.len(), expected.len(), bits_per_symbol.parse().unwrap()).unwrap();
        let mut coded = vec![0; expected.len()];
        code.encode(&message, &mut coded).unwrap();
        assert!(coded == expected, "{code:?}");
        let llrs: Vec<f32> = expected.iter().map(|&bit| 1.0 - 2.0 * f32::from(bit)).collect();
        assert!(decoded(&mut code, &llrs) == message, "{code:?}");
    }
}

/// The same noise goes to both, with 0.2 dB more signal for the fast one.
#[test]
fn the_fast_decoder_is_within_0_2_db_of_plain_belief_propagation() {
    for (message_bits, coded_bits, ebn0_db) in [(400, 1200, 0.3), (704, 1408, 0.8), (1000, 1200, 2.7)] {
        let mut code = Ldpc::new(message_bits, coded_bits).unwrap();
        let transport = Transport::new(message_bits, coded_bits, 1);
        let (mut plain_losses, mut fast_losses) = (0, 0);
        for block in 0..40 {
            let (message, _, llrs) = send(&mut code, ebn0_db, &mut random::stream(1, &[block]));
            let beliefs = plain::beliefs(&transport, &llrs, 50);
            plain_losses +=
                usize::from(message.iter().zip(beliefs).any(|(&bit, belief)| (belief < 0.0) != (bit == 1)));
            let (message, _, llrs) = send(&mut code, ebn0_db + 0.2, &mut random::stream(1, &[block]));
            fast_losses += usize::from(decoded(&mut code, &llrs) != message);
        }
        assert!((5..35).contains(&plain_losses), "{code:?} is not in its waterfall: {plain_losses}");
        assert!(fast_losses < plain_losses, "{code:?}: {fast_losses} against {plain_losses}");
    }
}

/// A soft bit `L` that is true has the mean of `tanh(L/2)` times the sent sign equal to the mean of
/// its square. Below the threshold the output must be that, and hold what the plain decoder's does.
#[test]
fn soft_outputs_are_true_and_as_good_as_the_plain_decoder_gives() {
    let mut code = Ldpc::new(3584, 7168).unwrap().with_max_iterations(3).unwrap();
    let transport = Transport::new(3584, 7168, 1);
    let (_, coded, llrs) = send(&mut code, 0.0, &mut random::stream(1, &[]));
    let moments = |soft: &[f32]| {
        let means =
            soft.iter().zip(&coded).map(|(llr, &bit)| (llr / 2.0).tanh() * (1.0 - 2.0 * f32::from(bit)));
        (means.clone().sum::<f32>(), means.map(|mean| mean * mean).sum::<f32>())
    };
    let beliefs = plain::beliefs(&transport, &llrs, 3);
    let sent_beliefs = transport.sources.iter().map(|&source| beliefs[source as usize] as f32);
    let expected: Vec<f32> = sent_beliefs.zip(&llrs).map(|(belief, llr)| belief - llr).collect();
    let mut actual = llrs;
    assert!(!code.extrinsic(&mut actual).unwrap().converged);
    let (agreement, claim) = moments(&actual);
    assert!((claim / agreement - 1.0).abs() < 0.15, "{claim} claimed, {agreement} found");
    assert!(agreement > 0.9 * moments(&expected).0);
}

#[test]
fn the_scale_of_the_soft_bits_does_not_matter() {
    let mut code = Ldpc::new(3584, 7168).unwrap();
    let mut rng = random::stream(1, &[]);
    for (scale, ebn0_db) in [(1e-8, 1.3), (0.4, 1.3), (3.0, 1.3), (1e12, 1.3), (1.0, 60.0)] {
        let (message, _, llrs) = send(&mut code, ebn0_db, &mut rng);
        let scaled: Vec<f32> = llrs.iter().map(|llr| llr * scale).collect();
        assert!(decoded(&mut code, &scaled) == message, "{scale}");
    }
}

#[test]
fn it_stops_early_on_clean_bits_and_on_noise() {
    let mut code = Ldpc::new(3584, 7168).unwrap();
    let mut rng = random::stream(1, &[]);
    let mut message = vec![0; 3584];
    for (ebn0_db, converges, most_iterations) in [(10.0, true, 2), (-3.0, false, 15), (-40.0, false, 15)] {
        let llrs = send(&mut code, ebn0_db, &mut rng).2;
        let outcome = code.decode(&llrs, &mut message).unwrap();
        assert!(outcome.converged == converges && outcome.iterations <= most_iterations, "{outcome:?}");
    }
    for nothing in [0.0, f32::NAN] {
        assert!(!code.decode(&[nothing; 7168], &mut message).unwrap().converged);
    }
}

#[test]
fn any_size_and_rate_carries_a_message() {
    let mut rng = random::stream(1, &[]);
    for _ in 0..150 {
        let message_bits = 2f64.powf(rng.random_range(4.6..14.5)) as usize;
        let rate = [0.1, 0.25, 0.33, 0.67, 0.84, 0.95][rng.random_range(0..6)];
        let width = [1, 2, 4, 6, 8, 10][rng.random_range(0..6)];
        let coded_bits = ((message_bits as f64 / rate) as usize + 1).next_multiple_of(width);
        let Ok(mut code) = Ldpc::for_symbols(message_bits, coded_bits, width) else {
            assert!(rate > 0.9 || (rate > 0.8 && message_bits < 96), "{message_bits} in {coded_bits}");
            continue;
        };
        let (message, _, llrs) = send(&mut code, 20.0, &mut rng);
        assert!(decoded(&mut code, &llrs) == message, "{code:?}");
    }
}

#[test]
fn unusable_arguments_are_refused_by_name() {
    let mut code = Ldpc::new(100, 200).unwrap();
    let refusals = [
        (Ldpc::new(0, 200).err(), "message_bits: 0 is outside 24 to 2097152"),
        (Ldpc::new(100, 100).err(), "coded_bits: 100 is outside 106 to"),
        (Ldpc::new(34, 36).err(), "coded_bits: 36 is outside 40 to"),
        (Ldpc::new(100, usize::MAX).err(), "coded_bits"),
        (Ldpc::for_symbols(100, 200, 0).err(), "bits_per_symbol"),
        (Ldpc::for_symbols(100, 200, 6).err(), "coded_bits: 200 is not a whole number"),
        (Ldpc::new(100, 200).unwrap().with_max_iterations(0).err(), "max_iterations"),
        (code.encode(&[2; 100], &mut [0; 200]).err(), "message: bit 0 is 2"),
        (code.encode(&[0; 100], &mut []).err(), "coded: has 0 items; this code takes 200"),
        (code.decode(&[0.0; 199], &mut [0; 100]).err(), "llrs"),
        (code.extrinsic(&mut []).err(), "llrs"),
    ];
    for (refusal, expected) in refusals {
        assert!(refusal.unwrap().to_string().starts_with(expected), "{expected}");
    }
}

//! The common parts of a transmitter, and a channel, written straight from
//! `docs/air-interface.md`: slow, in double precision, and sharing no code with the crate.

use crate::support::Dice;
use num_complex::Complex64;
use std::f64::consts::{PI, TAU};
use tutti::Complex32;

pub fn sequence(purpose: u64, index: usize) -> impl Iterator<Item = u64> {
    (1..).map(move |count: u64| {
        let state = ((purpose << 32) + index as u64).wrapping_add(count.wrapping_mul(0x9E37_79B9_7F4A_7C15));
        let z = (state ^ (state >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        z ^ (z >> 31)
    })
}

pub fn pilots(purpose: u64, index: usize) -> impl Iterator<Item = Complex64> {
    sequence(purpose, index)
        .flat_map(|word| constellation("qpsk", &[(word >> 63) as u8, (word >> 62 & 1) as u8]))
}

pub fn permutation(purpose: u64, index: usize, len: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..len).collect();
    for (i, word) in (1..len).rev().zip(sequence(purpose, index)) {
        order.swap(i, (word % (i as u64 + 1)) as usize);
    }
    order
}

fn crc32(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| if crc & 1 == 1 { (crc >> 1) ^ 0xEDB8_8320 } else { crc >> 1 };
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}

/// The `bits` coded bits of each frame in which `user` sends `message`.
pub fn coded_frames(user: usize, message: &[u8], code: &str, bits: usize) -> Vec<Vec<u8>> {
    let size = match code {
        "none" => bits / 8,
        "1/2" => (bits / 2 - 6) / 8,
        _ => (3 * bits / 4 - 6) / 8,
    };
    let frame = |(seq, payload): (usize, &[u8])| {
        let last = (seq + 1) * (size - 11) >= message.len();
        let mut packet = vec![if last { 0x12 } else { 0x10 }];
        packet.extend((seq as u32).to_be_bytes());
        packet.extend((payload.len() as u16).to_be_bytes());
        packet.extend(payload);
        packet.resize(size - 4, 0);
        packet.extend(crc32(&packet).to_be_bytes());

        let scrambled: Vec<u8> =
            packet.iter().zip(sequence(1, user)).map(|(byte, word)| byte ^ (word >> 56) as u8).collect();
        let x = |i: usize, back: usize| {
            i.checked_sub(back).and_then(|i| Some(scrambled.get(i / 8)? >> (7 - i % 8) & 1)).unwrap_or(0)
        };
        let a = |i| x(i, 0) ^ x(i, 2) ^ x(i, 3) ^ x(i, 5) ^ x(i, 6);
        let b = |i| x(i, 0) ^ x(i, 1) ^ x(i, 2) ^ x(i, 3) ^ x(i, 6);
        let c: Vec<u8> = match code {
            "none" => (0..bits).map(|i| x(i, 0)).collect(),
            "1/2" => (0..bits).flat_map(|i| [a(i), b(i)]).collect(),
            _ => (0..bits).step_by(3).flat_map(|i| [a(i), b(i), a(i + 1), b(i + 2)]).collect(),
        };
        permutation(2, 0, bits).into_iter().map(|source| c[source]).collect()
    };
    message.chunks(size - 11).enumerate().map(frame).collect()
}

pub fn constellation(modulation: &str, bits: &[u8]) -> Vec<Complex64> {
    let s: Vec<f64> = bits.iter().map(|&bit| 1.0 - 2.0 * f64::from(bit)).collect();
    match modulation {
        "bpsk" => s.iter().map(|&s| s.into()).collect(),
        "qpsk" => s.chunks(2).map(|s| Complex64::new(s[0], s[1]) / 2f64.sqrt()).collect(),
        "64qam" => s
            .chunks(6)
            .map(|s| Complex64::new(s[0] * (4.0 - s[2] * (2.0 - s[4])), s[1] * (4.0 - s[3] * (2.0 - s[5]))))
            .map(|symbol| symbol / 42f64.sqrt())
            .collect(),
        _ => s
            .chunks(4)
            .map(|s| Complex64::new(s[0] * (2.0 - s[2]), s[1] * (2.0 - s[3])) / 10f64.sqrt())
            .collect(),
    }
}

pub fn sync_word(len: usize, bandwidth: f64, amplitude: f64, user: usize, users: usize) -> Vec<Complex64> {
    let sweep = |n: usize| bandwidth * (n as f64 - (len / 2 + 2 * user) as f64).powi(2) / len as f64;
    (0..len)
        .map(|n| Complex64::from_polar(amplitude, PI * (sweep(n) + (user * user) as f64 / users as f64)))
        .collect()
}

/// One OFDM symbol of `size` subcarriers behind its `prefix`, by the defining sum.
pub fn ofdm_symbol(cells: &[(i64, Complex64)], size: usize, prefix: usize) -> Vec<Complex64> {
    let turns: Vec<_> = (0..size).map(|step| Complex64::cis(TAU * step as f64 / size as f64)).collect();
    let sample = |n: i64| {
        cells
            .iter()
            .map(|(k, cell)| cell * turns[(k * n).rem_euclid(size as i64) as usize])
            .sum::<Complex64>()
    };
    (-(prefix as i64)..size as i64).map(|n| sample(n) / (size as f64).sqrt()).collect()
}

/// One terminal's way to the receiver.
pub struct Path {
    /// Delay in whole samples, and gain.
    pub echoes: Vec<(usize, Complex64)>,
    pub cfo_cycles: f64,
}

/// The sum of each user's samples through its path, with white noise of `noise_power`.
pub fn channel(users: &[(Vec<Complex64>, Path)], noise_power: f64, dice: &mut Dice) -> Vec<Complex32> {
    let mut sum = Vec::new();
    for (samples, path) in users {
        for &(delay, gain) in &path.echoes {
            sum.resize(sum.len().max(delay + samples.len()), Complex64::ZERO);
            for (n, sample) in (delay..).zip(samples) {
                sum[n] += sample * gain * Complex64::cis(TAU * path.cfo_cycles * n as f64);
            }
        }
    }
    sum.iter()
        .map(|x| Complex32::new(x.re as f32, x.im as f32) + dice.gaussian() * noise_power.sqrt() as f32)
        .collect()
}

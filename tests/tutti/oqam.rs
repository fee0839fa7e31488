//! OFDM/OQAM: the air interface, the paper's curves, and what the filter bank is for.

use crate::plain::{self, Path};
use crate::support::{Dice, Sandbox, curve, of_type, total};
use num_complex::Complex64;
use serde_json::Value;
use std::f64::consts::TAU;
use tutti::Flowgraph;

const SIZE: usize = 256;

/// A frame as `docs/air-interface.md` gives it.
struct PlainFrame {
    users: usize,
    carriers: usize,
    guard: usize,
    icm_pilot: bool,
    ofdm_prefix: usize,
}

fn prototype() -> Vec<f64> {
    let cosine = |order: usize, k: usize| (TAU * (order * k) as f64 / (4 * SIZE) as f64).cos();
    let sum = |k| -0.971_960 * cosine(1, k) + cosine(2, k) / 2f64.sqrt() - 0.235_147 * cosine(3, k);
    (0..4 * SIZE).map(|k| (1.0 + 2.0 * sum(k)) / (4.0 * (SIZE as f64).sqrt())).collect()
}

fn multitone_signs(user: usize, tones: usize) -> Vec<f64> {
    let mut signs: Vec<f64> =
        plain::sequence(32, user).take(tones).map(|word| 1.0 - 2.0 * (word >> 63) as f64).collect();
    let energy = |signs: &[f64]| -> f64 {
        (1..tones).map(|lag| (lag..tones).map(|t| signs[t] * signs[t - lag]).sum::<f64>().powi(2)).sum()
    };
    loop {
        let before = signs.clone();
        for tone in 0..tones {
            let unflipped = energy(&signs);
            signs[tone] *= -1.0;
            if energy(&signs) >= unflipped {
                signs[tone] *= -1.0;
            }
        }
        if signs == before {
            return signs;
        }
    }
}

impl PlainFrame {
    fn samples(&self, user: usize, cells: &[Complex64]) -> Vec<Complex64> {
        let multitone: Vec<f64> =
            multitone_signs(user, self.carriers / 2).iter().flat_map(|&sign| [sign, 0.0]).collect();
        let mut halves = vec![multitone; 8];
        if self.ofdm_prefix == 0 {
            halves.resize(11, Vec::new());
            if self.icm_pilot {
                halves.extend([vec![1.0; self.carriers], Vec::new(), Vec::new(), Vec::new()]);
            }
            for symbol in cells.chunks(self.carriers) {
                halves.push(symbol.iter().map(|cell| cell.re).collect());
                halves.push(symbol.iter().map(|cell| cell.im).collect());
            }
        }
        let (taps, mut samples) = (prototype(), vec![Complex64::ZERO; (halves.len() + 7) * SIZE / 2]);
        let turns: Vec<_> = (0..SIZE).map(|step| Complex64::cis(TAU * step as f64 / SIZE as f64)).collect();
        for (n, half) in halves.iter().enumerate() {
            for (q, a) in half.iter().enumerate() {
                for (k, tap) in taps.iter().enumerate() {
                    samples[n * SIZE / 2 + k] += a * tap * turns[((q + n) * SIZE / 4 + q * k) % SIZE];
                }
            }
        }
        if self.ofdm_prefix > 0 {
            let pilot = vec![Complex64::ONE; if self.icm_pilot { self.carriers } else { 0 }];
            for symbol in pilot.chunks(self.carriers).chain(cells.chunks(self.carriers)) {
                let cells: Vec<_> = (0..).zip(symbol.iter().copied()).collect();
                samples.extend(plain::ofdm_symbol(&cells, SIZE, self.ofdm_prefix));
            }
        }
        let pitch = self.carriers + self.guard;
        let first = (user * pitch) as f64 - ((self.users * pitch - self.guard) / 2) as f64;
        samples
            .iter()
            .zip(0..)
            .map(|(x, k)| x * Complex64::cis(TAU * first * f64::from(k) / SIZE as f64))
            .collect()
    }

    /// Sends two frames a user, each user at a time, offset and level of its own.
    fn is_decoded(&self, preset: &str, overrides: &[&str], modulation: &str, code: &str, receiver: &str) {
        const SYMBOLS: usize = 4;
        let mut keys = vec![
            format!("frame.symbols={SYMBOLS}"),
            format!("link.modulation={modulation}"),
            format!("link.code=\"{code}\""),
        ];
        keys.extend(overrides.iter().map(|&key| key.to_owned()));
        let flowgraph = Flowgraph::load_with(preset, &keys).unwrap();
        let bits = SYMBOLS * self.carriers * 12 / plain::constellation(modulation, &[0; 12]).len();
        let mut dice = Dice::new(1);
        let (mut messages, mut terminals) = (Vec::new(), Vec::new());
        for user in 0..self.users {
            let message = dice.bytes(bits / 8);
            let frames = plain::coded_frames(user, &message, code, bits);
            let samples =
                frames.iter().flat_map(|bits| self.samples(user, &plain::constellation(modulation, bits)));
            let (delay, gain) =
                (dice.between(0.0, 3000.0) as usize, Complex64::from_polar(dice.between(0.7, 1.4), 2.0));
            let cfo_cycles = (5.2 + dice.between(-0.45, 0.45)) / SIZE as f64;
            terminals.push((
                samples.collect(),
                Path { echoes: vec![(delay, gain), (delay + 5, gain * 0.3)], cfo_cycles },
            ));
            messages.push(message);
        }
        let mut receiver = flowgraph.receiver(receiver).unwrap();
        let mut heard = receiver.process(&plain::channel(&terminals, 1e-3, &mut dice));
        heard.extend(receiver.finish());
        for (user, (message, (_, path))) in messages.iter().zip(&terminals).enumerate() {
            let own: Vec<_> = heard.iter().filter(|it| it.user == user).collect();
            assert_eq!(
                &own.iter().flat_map(|it| it.payload.clone()).collect::<Vec<_>>(),
                message,
                "{keys:?}"
            );
            assert!(own[0].sample.abs_diff(path.echoes[0].0 as u64) <= 4, "{keys:?}");
            assert!(
                (own[0].cfo_hz.unwrap() - path.cfo_cycles * 3.84e6).abs() < 15.0,
                "{keys:?}: {:?} for {}",
                own[0].cfo_hz,
                path.cfo_cycles * 3.84e6
            );
        }
    }
}

#[test]
fn a_plain_transmitter_is_decoded() {
    let four = PlainFrame { users: 4, carriers: 48, guard: 2, icm_pilot: false, ofdm_prefix: 0 };
    four.is_decoded("oqam-async", &[], "qpsk", "1/2", "best");
    four.is_decoded("oqam-async", &["receivers.best.one_tap_first=false"], "16qam", "3/4", "best");
    four.is_decoded("oqam-async", &[], "64qam", "1/2", "best");
    let one = PlainFrame { users: 1, carriers: 180, icm_pilot: true, ..four };
    one.is_decoded("oqam-paper", &["known=nothing"], "qpsk", "none", "paper");
    let ofdm = ["known=nothing", "frame.ofdm_prefix_samples=18"];
    PlainFrame { ofdm_prefix: 18, ..one }.is_decoded("oqam-paper", &ofdm, "bpsk", "1/2", "least-squares");
}

fn sweep(arguments: &str) -> Vec<Value> {
    Sandbox::new().json(&format!("sweep {arguments} --workers 1"))
}

/// The Eb/N0 at which theory gives each of `receiver`'s error rates on a Rayleigh channel.
fn worth_db(lines: &[Value], receiver: &str) -> Vec<f64> {
    let inverse = |ber: f64| 10.0 * ((1.0 - 2.0 * ber).powi(2) / (4.0 * ber * (1.0 - ber))).log10();
    curve(lines, receiver, "ber").into_iter().map(inverse).collect()
}

#[test]
fn mmse_gains_what_the_paper_claims_over_least_squares() {
    let lines = sweep("oqam-paper --ebn0 10 --frames 500 --receivers paper,least-squares,genie-paper");
    let error_db = |receiver| curve(&lines, receiver, "channel_error_db")[0];
    assert!((error_db("least-squares") + 13.0).abs() < 0.4, "least squares leaves the noise as it is");
    assert!(error_db("least-squares") - error_db("paper") > 11.0);
    assert!(worth_db(&lines, "paper")[0] - worth_db(&lines, "least-squares")[0] > 2.5);
    assert!(worth_db(&lines, "genie-paper")[0] - worth_db(&lines, "paper")[0] < 0.35);
    let (low, high) =
        (curve(&lines, "genie-paper", "ber_low")[0], curve(&lines, "genie-paper", "ber_high")[0]);
    assert!((0.95 * low..1.05 * high).contains(&curve(&lines, "genie-paper", "ber_rayleigh")[0]));
}

/// The ideal is CP-OFDM with a known channel, on the same draws of the channel.
#[test]
fn best_is_near_the_ideal_even_with_its_own_synchronisation() {
    let points = "oqam-paper --ebn0 10,18 --frames 400";
    let ideal =
        worth_db(&sweep(&format!("{points} --receivers genie --set frame.ofdm_prefix_samples=18")), "genie");
    let untold =
        "--set known=nothing --set channel.common_cfo_max_hz=100e3 --set channel.gap_max_samples=2000";
    for (conditions, limit_db) in [("", 0.2), (untold, 0.5)] {
        let best = worth_db(&sweep(&format!("{points} {conditions}")), "best");
        assert!(
            ideal.iter().zip(&best).all(|(ideal, best)| ideal - best < limit_db),
            "{best:?} against {ideal:?}"
        );
    }
}

#[test]
fn frames_are_acquired_at_5_db() {
    let lines =
        sweep("oqam-paper --ebn0 5 --frames 300 --set known=nothing --set channel.common_cfo_max_hz=12e3");
    assert!(curve(&lines, "best", "packets_missed")[0] <= 3.0);
    assert!(curve(&lines, "best", "cfo_rms_subcarriers")[0] * 15e3 < 50.0);
}

/// A user 6 dB down, between two that are 6 dB up and have drifted towards it. With CP-OFDM their
/// sidelobes, which no prefix can align, set a floor.
#[test]
fn a_user_loses_under_a_decibel_to_its_neighbours() {
    let ber = |snr_db: f64, options: &str| {
        let lines = Sandbox::new().json(&format!(
            "loopback oqam-async --frames 12 --snr {snr_db} --set link.code=none --set channel.profile=flat
             --set channel.user_power_db=[6,-6,6,6] --set channel.user_cfo_subcarriers=[0.45,0,-0.45,0]
             --set channel.user_delay_samples=[0,1077,2345,0] {options}"
        ));
        of_type(&lines, "summary")[0]["users"][1]["ber"].as_f64().unwrap()
    };
    let (alone, among) = (ber(14.0, "--set channel.silent_users=[0,2,3]"), ber(15.0, ""));
    assert!(among < alone && alone < 0.01, "{among} among them, {alone} alone with 1 dB less");
    assert!(ber(15.0, "--set frame.ofdm_prefix_samples=18") > alone);
}

#[test]
fn the_spectrum_ends_at_the_band_s_edge() {
    let sandbox = Sandbox::new();
    let lines = sandbox.json("spectrum oqam --versus frame.ofdm_prefix_samples=18 --plot both.svg");
    let outside_db: Vec<_> = lines.iter().map(|line| line["outside_db"].as_f64().unwrap()).collect();
    assert!(outside_db[0] < -65.0 && (-30.0..-24.0).contains(&outside_db[1]), "{outside_db:?}");
    assert_eq!(String::from_utf8(sandbox.read("both.svg")).unwrap().matches("<polyline").count(), 2);
    assert!(sandbox.refusal("spectrum oqam --plot both.svg").contains("--force"));
    assert!(sandbox.refusal("spectrum oqam --versus frame.prefix=18").contains("frame.prefix"));
}

#[test]
fn other_settings_and_harder_channels_lose_nothing() {
    for options in [
        "oqam --receiver paper",
        "oqam --receiver genie",
        "oqam-async --receiver paper",
        "oqam-async --receiver genie --set channel.speed_kmh=20",
        "oqam-async --set known=timing",
        "oqam --set known=channel",
        "oqam-async --set sample_rate=2e6",
        "oqam --set sample_rate=20e6",
        "oqam-async --set frame.guard_subcarriers=1",
        "oqam-async --set users=8 --set frame.fft_size=512 --set frame.active_subcarriers=398 --set frame.symbols=8",
        "oqam --set frame.fft_size=80",
        "oqam --set frame.fft_size=4096 --set frame.symbols=4",
        "oqam --set frame.active_subcarriers=256",
        "oqam --set frame.symbols=1 --set channel.gap_max_samples=0",
        "oqam --set frame.symbols=500 --set channel.clock_ppm=-100",
        "oqam --set link.modulation=16qam --set channel.profile=etu",
        "oqam --set channel.speed_kmh=30",
        "oqam --set channel.interferer_db=-10",
    ] {
        let lines = Sandbox::new().json(&format!("loopback {options} --frames 6"));
        assert_eq!((total(&lines, "frames_lost"), total(&lines, "frames_bad")), (0, 0), "{options}");
    }
}

#[test]
fn a_silent_user_is_not_reported_beside_a_loud_one() {
    let lines = Sandbox::new().json(
        "loopback oqam-async --frames 60 --snr 50 --set frame.symbols=8 --set channel.delay_max_samples=0
         --set channel.activity=0.4 --set channel.redraw=frame --set sample_rate=2e6",
    );
    assert_eq!((total(&lines, "frames_lost"), total(&lines, "frames_bad")), (0, 0));
}

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    for key in [
        "users=6",
        "frame.fft_size=100",
        "frame.active_subcarriers=257",
        "frame.symbols=4096",
        "receivers.best.pilots=icm",
        "receivers.paper.window_samples=129",
    ] {
        let message = Sandbox::new().refusal(&format!("show oqam --set {key}"));
        assert!(message.starts_with(&format!("error: {}", key.split('=').next().unwrap())), "{message}");
    }
}

/// The low-rank estimate takes the pilot's own interference for channel, and equation 8 does not.
#[test]
fn equation_8_has_no_floor_where_equation_12_has_one() {
    let lines = Sandbox::new().json("sweep oqam-paper --ebn0 10,35 --frames 100 --receivers paper,full-mmse");
    let [low_rank, full] = ["paper", "full-mmse"].map(|receiver| curve(&lines, receiver, "channel_error_db"));
    assert!((full[0] - low_rank[0]).abs() < 1.0, "{full:?} {low_rank:?}");
    assert!(low_rank[0] - low_rank[1] < 13.0 && full[0] - full[1] > 22.0, "{full:?} {low_rank:?}");
}

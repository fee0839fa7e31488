//! The working link, against a plain transmitter and in other shapes than the preset's.

use crate::plain::{self, Path};
use crate::support::{Dice, Sandbox, curve, of_type, total};
use num_complex::Complex64;
use std::f64::consts::TAU;

const SAMPLE_RATE: f64 = 10e6;

#[derive(Clone, Copy)]
struct Shape {
    users: usize,
    spreading: usize,
    fft_size: usize,
    symbols: usize,
    modulation: &'static str,
    code: &'static str,
}

const PRESET: Shape =
    Shape { users: 8, spreading: 8, fft_size: 512, symbols: 32, modulation: "qpsk", code: "1/2" };

impl Shape {
    fn flags(self) -> String {
        let Self { users, spreading, fft_size, symbols, modulation, code } = self;
        format!(
            "--set users={users} --set frame.spreading={spreading} --set frame.fft_size={fft_size}
             --set frame.symbols={symbols} --set link.modulation={modulation} --set link.code={code}"
        )
    }

    /// The section "OFCDM" of `docs/air-interface.md`, for a terminal that knows its `echoes`.
    fn transmit(self, user: usize, message: &[u8], echoes: &[(usize, Complex64)]) -> Vec<Complex64> {
        let (n, prefix, groups) = (self.fft_size, self.fft_size / 8, 3 * self.fft_size / 4 / self.spreading);
        let carriers = groups * self.spreading;
        let subcarrier = |i: usize| i as i64 - (carriers / 2) as i64;
        let response = |i: usize| -> Complex64 {
            let turn = |delay: usize| Complex64::cis(-TAU * (subcarrier(i) * delay as i64) as f64 / n as f64);
            echoes.iter().map(|&(delay, gain)| gain * turn(delay)).sum()
        };
        let cover: Vec<_> = plain::pilots(48, 0).take(carriers).collect();
        let symbol = |values: &[Complex64]| {
            let cell = |i: usize| {
                let chip = (-1f64).powi((user & (i / groups)).count_ones() as i32);
                (subcarrier(i), values[i % groups] * chip * cover[i] / response(i))
            };
            plain::ofdm_symbol(&(0..carriers).map(cell).collect::<Vec<_>>(), n, prefix)
        };
        let share = carriers as f64 / n as f64;
        let sync = plain::sync_word(512.max(96 * self.spreading), share, share.sqrt(), user, self.users);
        let pilots: Vec<_> = plain::pilots(4, user).take(96usize.div_ceil(groups).max(4) * groups).collect();
        let bits_per_symbol = 4 / plain::constellation(self.modulation, &[0; 4]).len();
        let slot = |bits: &Vec<u8>| {
            let values = [pilots.clone(), plain::constellation(self.modulation, bits)].concat();
            [
                sync.clone(),
                values.chunks(groups).flat_map(symbol).collect(),
                vec![Complex64::ZERO; 3 * prefix],
            ]
            .concat()
        };
        let frames = plain::coded_frames(user, message, self.code, self.symbols * groups * bits_per_symbol);
        frames.iter().flat_map(slot).collect()
    }
}

#[test]
fn a_transmitter_written_from_the_manual_is_decoded_and_measured() {
    const START: usize = 1234;
    let shapes = [
        (PRESET, 6.0),
        (
            Shape { users: 3, spreading: 4, fft_size: 256, symbols: 11, modulation: "16qam", code: "3/4" },
            20.0,
        ),
        (
            Shape { users: 5, spreading: 16, fft_size: 600, symbols: 12, modulation: "bpsk", code: "none" },
            6.0,
        ),
    ];
    for (shape, snr_db) in shapes {
        let (sandbox, mut dice) = (Sandbox::new(), Dice::new(1));
        let messages: Vec<_> = (0..shape.users).map(|user| dice.bytes(200 + user)).collect();
        let mut terminal = |(user, message): (usize, &Vec<u8>)| {
            let echoes =
                [(0, Complex64::ONE), (3 + user, Complex64::from_polar(0.5, dice.between(0.0, TAU)))];
            // The phase is the oscillator's, which the terminal cannot hear.
            let phase = Complex64::cis(dice.between(0.0, TAU));
            let cfo_cycles = -91e3 / SAMPLE_RATE + dice.between(-0.018, 0.018) / shape.fft_size as f64;
            let path =
                Path { echoes: echoes.map(|(delay, gain)| (START + delay, gain * phase)).into(), cfo_cycles };
            (shape.transmit(user, message, &echoes), path)
        };
        let terminals: Vec<_> = messages.iter().enumerate().map(&mut terminal).collect();
        sandbox.write_samples("air.cf32", &plain::channel(&terminals, 10f64.powf(-snr_db / 10.0), &mut dice));

        for receiver in ["best", "paper", "despreading"] {
            let flags = format!("--receiver {receiver} {}", shape.flags());
            let lines = sandbox.json(&format!("rx ofcdm air.cf32 --out-dir {receiver} {flags}"));
            for (user, (message, (_, path))) in messages.iter().zip(&terminals).enumerate() {
                assert_eq!(&sandbox.read(&format!("{receiver}/user-{user}.bin")), message, "{flags}");
                let first = of_type(&lines, "frame")[user];
                // What is reported is an SINR: the offsets make users leak into each other.
                let excess_db = first["snr_db"].as_f64().unwrap() - snr_db;
                assert!((-3.0..1.0).contains(&excess_db), "{flags}: {first}");
                assert!(
                    (first["cfo_hz"].as_f64().unwrap() - path.cfo_cycles * SAMPLE_RATE).abs() < 50.0,
                    "{first}"
                );
                assert_eq!(first["sample"], START, "{first}");
            }
        }
    }
}

#[test]
fn our_transmitter_sends_what_the_manual_says() {
    let sandbox = Sandbox::new();
    sandbox.write("message", Dice::new(2).bytes(200));
    sandbox.run("tx ofcdm --user 5 --send message --set link.air_interface=1 --out air.cf32");
    let ours = sandbox.read_samples("air.cf32");
    let plain = PRESET.transmit(5, &sandbox.read("message"), &[(0, Complex64::ONE)]);
    assert_eq!((ours.len(), plain.len()), (2 * 21696, 2 * 21696));
    let level = 0.2 / (8.0 * 0.75f64).sqrt();
    assert!(
        ours.iter()
            .zip(plain)
            .all(|(a, b)| (Complex64::new(a.re.into(), a.im.into()) - b * level).norm() < 1e-6)
    );
}

#[test]
fn other_shapes_work_under_field_conditions() {
    let cases = [
        "users=1",
        "users=3",
        "users=2 --set frame.spreading=2 --set channel.snr_db=14",
        "users=13",
        "users=32 --set frame.fft_size=1024 --set frame.symbols=16",
        "users=64 --set frame.fft_size=2048 --set frame.symbols=10 --set channel.speed_kmh=3",
        "frame.fft_size=600 --set users=5",
        "frame.fft_size=128 --set channel.profile=epa",
        "link.modulation=bpsk",
        "link.code=3/4",
        "link.modulation=16qam --set channel.snr_db=16",
        "sample_rate=2M --set channel.speed_kmh=3",
        "sample_rate=20M",
        "channel.speed_kmh=30",
        "channel.power_spread_db=6 --set channel.snr_db=12",
        "frame.pre_equaliser=doppler",
    ];
    for case in cases {
        let lines = Sandbox::new()
            .json(&format!("loopback ofcdm --frames 8 --set channel.redraw=frame --set {case}"));
        let (lost, sent) = (total(&lines, "frames_lost"), total(&lines, "frames_sent"));
        assert!(100 * lost <= sent, "{case}: lost {lost} of {sent}");
    }
}

#[test]
fn shapes_that_cannot_work_are_refused_by_their_key() {
    let cases = [
        ("users=65", "users"),
        ("frame.spreading=12", "frame.spreading"),
        ("frame.spreading=4", "frame.spreading"),
        ("users=64", "frame.fft_size"),
        ("frame.fft_size=128 --set sample_rate=1M", "frame.fft_size"),
        ("frame.preamble_symbols=0", "frame.preamble_symbols"),
        ("frame.symbols=1", "frame.symbols"),
    ];
    for (case, key) in cases {
        assert!(Sandbox::new().refusal(&format!("loopback ofcdm --set {case}")).contains(key), "{case}");
    }
}

#[test]
fn a_lone_user_is_found_at_the_stated_snr_and_no_other() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofcdm --user 7 --impair --frames 60 --set channel.redraw=frame --set channel.snr_db=-1 --out air.cf32");
    let lines = sandbox.json("rx ofcdm air.cf32");
    assert_eq!((total(&lines, "frames_ok"), total(&lines, "frames_bad")), (60, 0));
}

#[test]
fn every_receiver_of_the_preset_delivers() {
    for receiver in ["paper", "despreading", "genie"] {
        let lines = Sandbox::new().json(&format!("loopback ofcdm --frames 20 --receiver {receiver}"));
        assert_eq!(total(&lines, "frames_ok"), 160, "{receiver}");
    }
}

/// The share of packets lost at a chip SNR of 16 dB, with new terminals in each frame.
fn loss(frames: usize, keys: &str) -> f64 {
    let lines = Sandbox::new().json(&format!("sweep ofcdm --ebn0 25 --frames {frames} --set {keys}"));
    curve(&lines, "best", "per")[0]
}

/// Out of the noise, another user's pilots can match a lone user at a wrong delay.
#[test]
fn a_strong_lone_user_is_not_timed_by_the_pilots_of_another() {
    assert_eq!(loss(20, "channel.silent_users=[0,1,2,3,4,5,6]"), 0.0);
    assert_eq!(loss(20, "channel.silent_users=[0,1,2,3,4,6,7] --set frame.fft_size=256"), 0.0);
}

#[test]
fn steps_of_the_receivers_phase_are_mended() {
    for degrees in [90, -45] {
        assert!(loss(40, &format!("channel.phase_step_deg={degrees}")) < 0.2, "{degrees}");
    }
}

#[test]
fn users_are_found_under_one_that_is_25_db_stronger() {
    assert!(loss(20, "frame.power_control=false --set channel.user_power_db=[0,0,0,25,0,0,0,0]") < 0.05);
}

#[test]
fn the_linear_detectors_report_no_channel() {
    let lines = Sandbox::new().json("sweep ofcdm --ebn0 15 --frames 2 --receivers best,paper,despreading");
    let has_channel: Vec<_> =
        of_type(&lines, "point").iter().map(|it| it["channel_error_db"].is_number()).collect();
    assert_eq!(has_channel, [true, false, false]);
}

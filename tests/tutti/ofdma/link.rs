//! The working link, against a plain transmitter and in other shapes than the preset's.

use crate::plain::{self, Path};
use crate::support::{Dice, Sandbox, curve, of_type, total};
use num_complex::Complex64;
use std::f64::consts::TAU;

const SAMPLE_RATE: f64 = 10e6;

#[derive(Clone, Copy)]
struct Shape {
    users: usize,
    fft_size: usize,
    symbols: usize,
    modulation: &'static str,
    code: &'static str,
}

const PRESET: Shape = Shape { users: 4, fft_size: 512, symbols: 32, modulation: "qpsk", code: "1/2" };

impl Shape {
    fn flags(self) -> String {
        let Self { users, fft_size, symbols, modulation, code } = self;
        format!(
            "--set users={users} --set frame.fft_size={fft_size} --set frame.symbols={symbols}
             --set link.modulation={modulation} --set link.code={code}"
        )
    }

    /// The section "OFDMA" of `docs/air-interface.md`.
    fn transmit(self, user: usize, message: &[u8]) -> Vec<Complex64> {
        let (n, prefix) = (self.fft_size, self.fft_size / 8);
        let step = (self.users..).find(|step| n % step == 0).unwrap();
        let carriers = 7 * n / 8 / step;
        let bits_per_symbol = 4 / plain::constellation(self.modulation, &[0; 4]).len();
        let symbols = |cells: Vec<Complex64>, prefix: usize| {
            let subcarriers = (user as i64 - (carriers * step / 2) as i64..).step_by(step);
            let symbol = |cells: &[Complex64]| {
                plain::ofdm_symbol(&subcarriers.clone().zip(cells.to_vec()).collect::<Vec<_>>(), n, prefix)
            };
            cells.chunks(carriers).flat_map(symbol).collect::<Vec<_>>()
        };
        let share = carriers as f64 / n as f64;
        let sync =
            plain::sync_word(n.max(512).max(64 * step), share * step as f64, share.sqrt(), user, self.users);
        let preamble = symbols(
            plain::pilots(4, user).take((1 + 96usize.div_ceil(carriers)) * carriers).collect(),
            2 * prefix,
        );
        let frames = plain::coded_frames(user, message, self.code, self.symbols * carriers * bits_per_symbol);
        let frame = |bits: &Vec<u8>| {
            [sync.clone(), preamble.clone(), symbols(plain::constellation(self.modulation, bits), prefix)]
                .concat()
        };
        frames.iter().flat_map(frame).collect()
    }
}

#[test]
fn a_transmitter_written_from_the_manual_is_decoded_and_measured() {
    const START: usize = 1234;
    let shapes = [
        (PRESET, 18.0),
        (Shape { users: 3, fft_size: 256, symbols: 11, modulation: "16qam", code: "3/4" }, 30.0),
        (Shape { users: 5, fft_size: 600, symbols: 9, modulation: "bpsk", code: "none" }, 25.0),
    ];
    for (shape, snr_db) in shapes {
        let (sandbox, mut dice) = (Sandbox::new(), Dice::new(1));
        let messages: Vec<_> = (0..shape.users).map(|user| dice.bytes(900 + user)).collect();
        let mut terminal = |(user, message): (usize, &Vec<u8>)| {
            let (delay, gain) =
                (START + 3 * user, Complex64::from_polar(dice.between(0.5, 2.0), dice.between(0.0, TAU)));
            let cfo_cycles = -91e3 / SAMPLE_RATE + dice.between(-0.45, 0.45) / shape.fft_size as f64;
            (
                shape.transmit(user, message),
                Path { echoes: vec![(delay, gain * 0.96), (delay + 7, gain * 0.28)], cfo_cycles },
            )
        };
        let terminals: Vec<_> = messages.iter().enumerate().map(&mut terminal).collect();
        sandbox.write_samples("air.cf32", &plain::channel(&terminals, 10f64.powf(-snr_db / 10.0), &mut dice));

        for receiver in ["best", "paper", "ekf"] {
            let lines = sandbox.json(&format!(
                "rx ofdma air.cf32 --out-dir {receiver} --receiver {receiver} {}",
                shape.flags()
            ));
            for (user, (message, (_, path))) in messages.iter().zip(&terminals).enumerate() {
                assert_eq!(
                    &sandbox.read(&format!("{receiver}/user-{user}.bin")),
                    message,
                    "{}",
                    shape.flags()
                );
                let first = of_type(&lines, "frame")[user];
                let expected_db = snr_db + 20.0 * (path.echoes[0].1.norm() / 0.96).log10();
                assert!((first["snr_db"].as_f64().unwrap() - expected_db).abs() < 1.0, "{first}");
                assert!(
                    (first["cfo_hz"].as_f64().unwrap() - path.cfo_cycles * SAMPLE_RATE).abs() < 30.0,
                    "{first}"
                );
                assert!(first["sample"].as_u64().unwrap().abs_diff(path.echoes[0].0 as u64) <= 7, "{first}");
            }
        }
    }
}

#[test]
fn our_transmitter_sends_what_the_manual_says() {
    let sandbox = Sandbox::new();
    sandbox.write("message", Dice::new(2).bytes(500));
    sandbox.run("tx ofdma --user 3 --send message --set link.air_interface=1 --out air.cf32");
    let (ours, plain) = (sandbox.read_samples("air.cf32"), PRESET.transmit(3, &sandbox.read("message")));
    assert_eq!(ours.len(), 2 * 20224);
    let level = 0.2 / 0.875f64.sqrt();
    assert!(
        ours.iter()
            .zip(plain)
            .all(|(a, b)| (Complex64::new(a.re.into(), a.im.into()) - b * level).norm() < 1e-6)
    );
}

/// Equal users whose offsets make their repetitions cancel in an autocorrelation, at any phases.
#[test]
fn users_cannot_cancel_each_other_in_the_detector() {
    let (sandbox, mut dice) = (Sandbox::new(), Dice::new(3));
    let frames = [PRESET.transmit(0, b"left"), PRESET.transmit(1, b"right")];
    let mut air = Vec::new();
    for turn in 0..24 {
        let path = |gain, offset: f64| Path { echoes: vec![(100, gain)], cfo_cycles: offset / 512.0 };
        let offset = [0.0, 0.25, 0.45][turn % 3];
        let other = Complex64::cis(TAU * (turn / 3) as f64 / 8.0);
        let terminals =
            [(frames[0].clone(), path(Complex64::ONE, offset)), (frames[1].clone(), path(other, -offset))];
        air.extend(plain::channel(&terminals, 0.05, &mut dice));
    }
    sandbox.write_samples("air.cf32", &air);
    assert_eq!(total(&sandbox.json("rx ofdma air.cf32"), "frames_ok"), 48);
}

#[test]
fn other_shapes_work_under_field_conditions() {
    let short_paths = "--set channel.profile=epa --set channel.delay_max_samples=3";
    let cases = [
        "users=1".to_owned(),
        "users=2".to_owned(),
        "users=3".to_owned(),
        "users=7".to_owned(),
        "users=8".to_owned(),
        "users=16".to_owned(),
        "users=16 --set frame.fft_size=2048 --set frame.symbols=8".to_owned(),
        "frame.fft_size=1024".to_owned(),
        "frame.fft_size=600 --set users=5".to_owned(),
        format!("frame.fft_size=64 {short_paths}"),
        format!("frame.fft_size=128 --set users=2 {short_paths}"),
        "link.modulation=bpsk".to_owned(),
        "link.code=3/4 --set channel.snr_db=25".to_owned(),
        "link.modulation=16qam --set channel.snr_db=28".to_owned(),
        "sample_rate=2M".to_owned(),
        "sample_rate=20M --set channel.delay_max_samples=10".to_owned(),
        "channel.speed_kmh=30".to_owned(),
    ];
    for case in cases {
        let lines = Sandbox::new()
            .json(&format!("loopback ofdma --frames 25 --set channel.redraw=frame --set {case}"));
        let (lost, sent) = (total(&lines, "frames_lost"), total(&lines, "frames_sent"));
        assert!(100 * lost <= sent, "{case}: lost {lost} of {sent}");
    }
}

#[test]
fn a_lone_user_among_sixteen_is_found_and_no_other() {
    let (sandbox, shape) = (Sandbox::new(), "--set users=16");
    sandbox.run(&format!("tx ofdma {shape} --user 15 --impair --frames 40 --set channel.redraw=frame --set channel.snr_db=16 --out air.cf32"));
    let lines = sandbox.json(&format!("rx ofdma {shape} air.cf32"));
    assert_eq!((total(&lines, "frames_ok"), total(&lines, "frames_bad")), (40, 0));
}

#[test]
fn every_receiver_of_the_preset_delivers() {
    for receiver in ["paper", "ekf", "genie"] {
        let lines = Sandbox::new().json(&format!("loopback ofdma --frames 20 --receiver {receiver}"));
        assert_eq!(total(&lines, "frames_ok"), 80, "{receiver}");
    }
}

/// The share of packets lost at 25 dB, with new terminals in each frame.
fn loss(frames: usize, keys: &str) -> f64 {
    let lines = Sandbox::new().json(&format!("sweep ofdma --ebn0 25 --frames {frames} --set {keys}"));
    curve(&lines, "best", "per")[0]
}

#[test]
fn steps_of_the_receivers_phase_are_mended() {
    for case in ["90", "-135", "-90 --set link.modulation=16qam", "180 --set link.modulation=bpsk"] {
        assert!(loss(40, &format!("channel.phase_step_deg={case}")) < 0.2, "{case}");
    }
}

#[test]
fn terminals_at_120_kmh_are_followed() {
    let paths = "channel.profile=equal --set channel.taps=3 --set channel.fading=rayleigh";
    assert!(loss(100, &format!("{paths} --set channel.speed_kmh=120")) < 0.07);
}

#[test]
fn a_user_25_db_above_the_others_leaves_them_heard() {
    assert!(loss(40, "channel.user_power_db=[0,25,0,0]") < 0.05);
}

/// Bursts of a symbol's length hit every third preamble, and four data symbols of each frame.
#[test]
fn blanked_symbols_and_preambles_are_ridden_out() {
    let bursts =
        "--set channel.wideband_db=20 --set channel.wideband_us=50 --set channel.wideband_period_us=537";
    let lines = Sandbox::new()
        .json(&format!("loopback ofdma --snr 25 --frames 40 --set channel.redraw=frame {bursts}"));
    assert!(total(&lines, "frames_ok") > 140, "{}", total(&lines, "frames_ok"));
}

//! The working link, against a plain transmitter and in other shapes than the preset's.

use crate::plain::{self, Path};
use crate::support::{Dice, Sandbox, of_type, total};
use num_complex::Complex64;
use std::f64::consts::TAU;

const SAMPLE_RATE: f64 = 10e6;

#[derive(Clone, Copy)]
struct Shape {
    users: usize,
    fft_size: usize,
    spreading: usize,
    symbols: usize,
    modulation: &'static str,
    code: &'static str,
}

const PRESET: Shape =
    Shape { users: 4, fft_size: 1024, spreading: 16, symbols: 64, modulation: "qpsk", code: "1/2" };

impl Shape {
    fn flags(self) -> String {
        let Self { users, fft_size, spreading, symbols, modulation, code } = self;
        format!(
            "--set users={users} --set frame.fft_size={fft_size} --set frame.spreading={spreading}
             --set frame.symbols={symbols} --set link.modulation={modulation} --set link.code={code}"
        )
    }

    /// The section "OFDM-IDMA" of `docs/air-interface.md`.
    fn transmit(self, user: usize, message: &[u8]) -> Vec<Complex64> {
        let (n, spreading) = (self.fft_size, self.spreading);
        let (points, bits) = (7 * n / 8 / spreading, if self.modulation == "bpsk" { 1 } else { 2 });
        let carriers = points * spreading;
        let symbol = |cells: &[Complex64]| {
            let subcarriers = -((carriers / 2) as i64)..;
            plain::ofdm_symbol(&subcarriers.zip(cells.to_vec()).collect::<Vec<_>>(), n, n / 8)
        };
        let share = carriers as f64 / n as f64;
        let mut head =
            plain::sync_word((256 * spreading / bits).max(1024), share, share.sqrt(), user, self.users);
        let preamble_symbols = (224 * spreading / bits).max(112 * self.users).div_ceil(carriers);
        let pilots: Vec<_> = plain::pilots(4, user).take(preamble_symbols * carriers).collect();
        head.extend(pilots.chunks(carriers).flat_map(symbol));

        let order = plain::permutation(16, user, carriers);
        let data_symbol = |points: &[Complex64]| {
            let axis = Complex64::I.powi(if bits == 1 { user as i32 % 2 } else { 0 });
            let chip = |&p: &usize| points[p / spreading] * axis * (-1f64).powi((p % spreading) as i32);
            symbol(&order.iter().map(chip).collect::<Vec<_>>())
        };
        let frame = |bits: &Vec<u8>| {
            let data = plain::constellation(self.modulation, bits);
            head.iter().copied().chain(data.chunks(points).flat_map(data_symbol)).collect::<Vec<_>>()
        };
        plain::coded_frames(user, message, self.code, self.symbols * points * bits)
            .iter()
            .flat_map(frame)
            .collect()
    }
}

#[test]
fn a_transmitter_written_from_the_manual_is_decoded_and_measured() {
    const START: usize = 1234;
    let shapes = [
        (Shape { symbols: 20, ..PRESET }, 0.0),
        (Shape { users: 3, fft_size: 300, spreading: 29, symbols: 45, modulation: "bpsk", code: "3/4" }, 3.0),
    ];
    for (shape, snr_db) in shapes {
        let (sandbox, mut dice) = (Sandbox::new(), Dice::new(1));
        let messages: Vec<_> = (0..shape.users).map(|user| dice.bytes(200 + user)).collect();
        let mut terminal = |(user, message): (usize, &Vec<u8>)| {
            let (delay, gain) =
                (START + 3 * user, Complex64::from_polar(dice.between(0.7, 1.4), dice.between(0.0, TAU)));
            let cfo_cycles = -91e3 / SAMPLE_RATE + dice.between(-0.45, 0.45) / shape.fft_size as f64;
            let echoes = vec![(delay, gain * 0.96), (delay + 7, gain * 0.28)];
            (shape.transmit(user, message), Path { echoes, cfo_cycles })
        };
        let terminals: Vec<_> = messages.iter().enumerate().map(&mut terminal).collect();
        sandbox.write_samples("air.cf32", &plain::channel(&terminals, 10f64.powf(-snr_db / 10.0), &mut dice));

        // The paper's offsets come from the preamble alone.
        for (receiver, tolerance_hz) in [("best", 30.0), ("spkf", 30.0), ("paper", 300.0)] {
            let lines = sandbox.json(&format!(
                "rx idma air.cf32 --out-dir {receiver} --receiver {receiver} {}",
                shape.flags()
            ));
            for (user, (message, (_, path))) in messages.iter().zip(&terminals).enumerate() {
                assert_eq!(&sandbox.read(&format!("{receiver}/user-{user}.bin")), message, "{receiver}");
                let first = of_type(&lines, "frame")[user];
                let expected_db = snr_db + 20.0 * (path.echoes[0].1.norm() / 0.96).log10();
                assert!((first["snr_db"].as_f64().unwrap() - expected_db).abs() < 1.0, "{first}");
                let error_hz = first["cfo_hz"].as_f64().unwrap() - path.cfo_cycles * SAMPLE_RATE;
                assert!(error_hz.abs() < tolerance_hz, "{first}");
                assert!(first["sample"].as_u64().unwrap().abs_diff(path.echoes[0].0 as u64) <= 7, "{first}");
            }
        }
    }
}

#[test]
fn our_transmitter_sends_what_the_manual_says() {
    let sandbox = Sandbox::new();
    sandbox.write("message", Dice::new(2).bytes(400));
    sandbox.run("tx idma --user 3 --send message --set link.air_interface=1 --out air.cf32");
    let (ours, plain) = (sandbox.read_samples("air.cf32"), PRESET.transmit(3, &sandbox.read("message")));
    assert_eq!(ours.len(), 78080);
    let level = 0.2 / (4.0 * 0.875f64).sqrt();
    assert!(
        ours.iter()
            .zip(plain)
            .all(|(a, b)| (Complex64::new(a.re.into(), a.im.into()) - b * level).norm() < 1e-6)
    );
}

#[test]
fn other_shapes_work_under_field_conditions() {
    let short_paths = "--set channel.profile=epa --set channel.delay_max_samples=3";
    let cases = [
        "users=1".to_owned(),
        "users=7".to_owned(),
        "users=12 --set frame.symbols=16".to_owned(),
        "frame.fft_size=4096 --set frame.symbols=8".to_owned(),
        "frame.fft_size=999".to_owned(),
        format!("frame.fft_size=128 {short_paths}"),
        format!("frame.fft_size=64 --set frame.spreading=8 --set channel.snr_db=8 {short_paths}"),
        "frame.spreading=4 --set channel.snr_db=12".to_owned(),
        "frame.spreading=64 --set link.modulation=bpsk --set channel.snr_db=-8".to_owned(),
        "link.code=3/4".to_owned(),
        "link.code=none --set channel.snr_db=10".to_owned(),
        "sample_rate=2M".to_owned(),
        "sample_rate=20M".to_owned(),
        "max_offset_hz=0 --set channel.common_cfo_max_hz=0".to_owned(),
        "known=timing".to_owned(),
        "channel.delay_max_samples=100".to_owned(),
        "channel.snr_db=80 --set channel.power_spread_db=12".to_owned(),
        "channel.speed_kmh=5".to_owned(),
    ];
    for case in cases {
        let lines =
            Sandbox::new().json(&format!("loopback idma --frames 8 --set channel.redraw=frame --set {case}"));
        assert_eq!(total(&lines, "frames_lost"), 0, "{case}");
    }
}

#[test]
fn a_lone_user_in_the_crowd_is_found_and_no_other() {
    let sandbox = Sandbox::new();
    for snr_db in [-8, 40] {
        sandbox.run(&format!(
            "tx idma-crowd --user 31 --impair --frames 8 --set channel.redraw=frame --set channel.snr_db={snr_db} --out air.cf32 --force"
        ));
        let lines = sandbox.json("rx idma-crowd air.cf32");
        assert_eq!((total(&lines, "frames_ok"), total(&lines, "frames_bad")), (8, 0), "{snr_db} dB");
    }
}

#[test]
fn every_receiver_of_the_presets_delivers() {
    let links = [("idma", 6, 24, &["spkf", "paper", "genie"][..]), ("idma-crowd", 3, 96, &["best", "genie"])];
    for (preset, frames, packets, receivers) in links {
        for receiver in receivers {
            let lines =
                Sandbox::new().json(&format!("loopback {preset} --frames {frames} --receiver {receiver}"));
            assert_eq!(total(&lines, "frames_ok"), packets, "{preset} {receiver}");
        }
    }
}

#[test]
fn settings_that_cannot_work_are_refused_by_their_key() {
    let cases = [
        ("users=129", "users"),
        ("link.modulation=16qam", "link.modulation"),
        ("known=channel", "known"),
        ("frame.spreading=1", "frame.spreading"),
        ("frame.spreading=896", "frame.symbols"),
        ("frame.chirp_samples=0", "frame.chirp_samples"),
        ("frame.taps=3", "frame.taps"),
        ("frame.symbols=800 --set users=40", "frame.symbols"),
        ("receivers.paper.spkf_taps=64 --set users=9", "receivers.paper.spkf_taps"),
    ];
    for (case, key) in cases {
        let message = Sandbox::new().refusal(&format!("loopback idma --set {case}"));
        assert!(message.starts_with(&format!("error: {key}: ")), "{case}: {message}");
    }
}

//! The simulator, through the commands that use it.

use crate::support::{Sandbox, curve, of_type, total};
use tutti::Complex32;

const RADIOS: &str = "--set channel.crystal_max_ppm=1.5 --set channel.tx_linewidth_hz=5 --set channel.tx_image_db=-35 \
                      --set channel.tx_leak_db=-35 --set channel.tx_distortion_db=-30 --set channel.delay_max_samples=0";

fn power(samples: impl Iterator<Item = Complex32>) -> f32 {
    samples.map(|sample| sample.norm_sqr()).sum()
}

#[test]
fn free_running_terminals_work_in_every_command() {
    let sandbox = Sandbox::new();
    for access in ["streams", "bursts --set channel.offered_load=2"] {
        let link =
            format!("oqam-async {RADIOS} --set channel.power_spread_db=0 --set channel.access={access}");
        assert_eq!(total(&sandbox.json(&format!("loopback {link} --frames 4")), "frames_ok"), 16, "{access}");

        sandbox.run(&format!("tx {link} --impair --frames 4 --out air.cf32 --force"));
        assert_eq!(total(&sandbox.json("rx oqam-async air.cf32"), "frames_ok"), 16, "{access}");

        let sweep = sandbox.json(&format!("sweep {link} --ebn0 25 --frames 20 --receivers best,genie"));
        for receiver in ["best", "genie"] {
            assert!(curve(&sweep, receiver, "ber")[0] < 0.03, "{access} {receiver}");
        }
        let bench = sandbox.json(&format!("bench {link} --frames 8 --no-latency"));
        assert!(bench[0]["packets_ok"].as_u64() > Some(8), "{}", bench[0]);
    }
}

#[test]
fn a_crystal_shows_as_its_share_of_the_carrier() {
    let keys =
        "--set channel.common_cfo_max_hz=0 --set channel.cfo_max_subcarriers=0 --set channel.carrier_hz=915M";
    let lines =
        Sandbox::new().json(&format!("loopback oqam --frames 3 {keys} --set channel.user_crystal_ppm=[-30]"));
    let cfo_hz = of_type(&lines, "summary")[0]["users"][0]["cfo_hz"].as_f64().unwrap();
    assert!((cfo_hz + 30.0 * 915.0).abs() < 60.0, "{cfo_hz}");
}

#[test]
fn each_users_stream_has_noise_of_its_own() {
    let sandbox = Sandbox::new();
    let [first, second] = [0, 1].map(|user| {
        let keys = "--set channel.snr_db=-30 --set channel.dc_db=";
        sandbox.run(&format!("tx ofdma --impair --frames 2 --user {user} {keys} --out {user}.cf32"));
        sandbox.read_samples(&format!("{user}.cf32"))
    });
    let sum = power(first.iter().zip(&second).map(|(a, b)| a + b));
    assert!((sum / power(first.into_iter()) - 2.0).abs() < 0.06);
}

#[test]
fn a_recording_is_mixed_in_at_its_own_rate_and_the_offset_and_level_asked_for() {
    let sandbox = Sandbox::new();
    // 250 kHz at 2 MS/s.
    let tone: Vec<_> =
        (0..400_000).map(|n| Complex32::cis(std::f32::consts::TAU * (n % 8) as f32 / 8.0)).collect();
    sandbox.write_samples("tone.cf32", &tone);
    let keys = "--set channel.recording=tone.cf32 --set channel.recording_rate=2M --set channel.recording_db=6 \
                --set channel.recording_offset_hz=-1.5M --set channel.power_spread_db=0";
    let lines = sandbox.json(&format!("loopback ofdma --frames 4 {keys}"));
    let found = &of_type(&lines, "summary")[0]["interference"]["tones"][0];
    assert!((found["frequency_hz"].as_f64().unwrap() + 1.25e6).abs() < 200.0, "{found}");
    assert!((found["level_db"].as_f64().unwrap() - 6.0).abs() < 0.8, "{found}");
}

#[test]
fn bad_keys_and_recordings_are_refused_by_name() {
    let sandbox = Sandbox::new();
    sandbox.write_samples("zeros.cf32", &[Complex32::ZERO; 5000]);
    sandbox.write_samples("ones.cf32", &[Complex32::ONE; 5000]);
    for (keys, words) in [
        ("recording=nowhere.cf32", "nowhere.cf32"),
        ("recording=-", "plain file"),
        ("recording=.", "plain file"),
        ("recording=zeros.cf32", "no signal"),
        ("recording=ones.cf32 --set channel.recording_offset_hz=11M", "outside the band"),
        ("recording=ones.cf32 --set channel.recording_rate=10", "too far"),
        ("offered_load=2", "bursts"),
        ("wideband_us=3000", "wideband_period_us"),
        ("hopper_db=0 --set channel.hopper_width_hz=20M", "hopper_width_hz"),
        ("user_4.profile=eva", "0 to 3"),
        ("user_1.snr_db=3", "channel.user_1.snr_db"),
        ("carrier_hz=60G --set channel.crystal_max_ppm=100", "crystal_max_ppm"),
    ] {
        let output = sandbox.command(&format!("loopback ofdma --set channel.{keys}")).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(matches!(output.status.code(), Some(1 | 2)) && message.contains(words), "{keys}: {message}");
    }
}

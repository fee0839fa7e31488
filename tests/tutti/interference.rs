//! Crowded air, at other levels, lengths and periods than the manual's table has.

use crate::support::{Sandbox, of_type, total};
use serde_json::Value;

const PRESETS: [&str; 5] = ["ofdma", "idma", "oqam", "oqam-async", "ofcdm"];
const NO_DEFENCES: &str = "--set front_end.notch_tones=false --set front_end.undo_gain_steps=false \
                           --set front_end.blank_bursts=false --set front_end.filter_hops=false";

fn channel(keys: &str) -> String {
    keys.split_whitespace().map(|key| format!(" --set channel.{key}")).collect()
}

fn loopback(preset: &str, frames: usize, keys: &str, more: &str) -> Vec<Value> {
    Sandbox::new().json(&format!("loopback {preset} --snr 25 --frames {frames} {} {more}", channel(keys)))
}

fn delivered(lines: &[Value]) -> f64 {
    total(lines, "frames_ok") as f64 / total(lines, "frames_sent") as f64
}

fn found(lines: &[Value]) -> &Value {
    &of_type(lines, "summary")[0]["interference"]
}

#[test]
fn on_clean_air_the_defences_find_nothing_and_change_nothing() {
    assert_eq!(found(&loopback("ofcdm", 8, "gap_max_samples=0", ""))["hops"], 0);
    for preset in PRESETS.into_iter().chain(["idma-async"]) {
        let keys = "redraw=frame gap_min_samples=19000 activity=0.7 speed_kmh=30";
        let defended = loopback(preset, 8, keys, "");
        assert_eq!(found(&defended), found(&loopback(preset, 1, "", NO_DEFENCES)), "{preset}");
        let bare = loopback(preset, 8, keys, NO_DEFENCES);
        assert_eq!(of_type(&defended, "frame"), of_type(&bare, "frame"), "{preset}");
    }
}

#[test]
fn tones_are_removed_and_reported() {
    let keys = "tones_hz=[-1.2e6,310e3] tones_db=[18,4] power_spread_db=0 gap_max_samples=0";
    for preset in PRESETS {
        let lines = loopback(preset, 8, keys, "");
        assert_eq!(delivered(&lines), 1.0, "{preset}");
        let tones = found(&lines)["tones"].as_array().unwrap();
        let field = |tone: usize, name: &str| tones[tone][name].as_f64().unwrap();
        assert!((field(0, "frequency_hz") + 1.2e6).abs() < 200.0, "{preset}: {tones:?}");
        assert!((field(1, "frequency_hz") - 310e3).abs() < 200.0, "{preset}: {tones:?}");
        assert!((field(0, "level_db") - field(1, "level_db") - 14.0).abs() < 0.2, "{preset}: {tones:?}");
        // Pre-equalised users arrive below their nominal power.
        assert!(preset == "ofcdm" || (field(0, "level_db") - 18.0).abs() < 2.0, "{preset}: {tones:?}");
    }
    assert!(delivered(&loopback("oqam", 8, keys, "--set front_end.notch_tones=false")) < 0.5);
}

#[test]
fn impulses_are_blanked() {
    let keys = "wideband_db=35 wideband_us=2.5 wideband_period_us=730 gap_max_samples=0";
    for preset in PRESETS {
        let lines = loopback(preset, 12, keys, "");
        assert!(delivered(&lines) > 0.9, "{preset}");
        let summary = of_type(&lines, "summary")[0];
        let sent = summary["samples"].as_f64().unwrap() / summary["sample_rate"].as_f64().unwrap() / 730e-6;
        assert!((found(&lines)["bursts"].as_f64().unwrap() / sent - 1.0).abs() < 0.1, "{preset}");
    }
    assert_eq!(found(&loopback("oqam", 4, keys, "--set front_end.blank_bursts=false"))["bursts"], 0);
}

#[test]
fn oqam_rides_out_long_bursts_even_on_its_multitone() {
    for preset in ["oqam", "oqam-async"] {
        // A third of the multitones are hit.
        let lines = loopback(preset, 40, "wideband_db=16 wideband_us=70 wideband_period_us=1130", "");
        assert!(delivered(&lines) > 0.9, "{preset}: {}", delivered(&lines));
        assert!((found(&lines)["blanked_share"].as_f64().unwrap() - 70.0 / 1130.0).abs() < 0.006, "{preset}");
    }
}

/// Each once passed for interference: a short frame behind silence, and a converter's last bit.
#[test]
fn short_frames_and_quiet_pauses_are_no_bursts() {
    let keys = "redraw=frame fading=rayleigh gap_max_samples=12000 snr_db=30";
    for (preset, symbols) in [("oqam", 16), ("oqam-async", 16), ("ofcdm", 10), ("idma", 4)] {
        let lines = Sandbox::new()
            .json(&format!("loopback {preset} --frames 40 --set frame.symbols={symbols} {}", channel(keys)));
        assert!(found(&lines)["bursts"] == 0 && found(&lines)["hops"] == 0, "{preset}: {}", found(&lines));
    }
}

#[test]
fn hops_are_filtered_out() {
    let keys = "hopper_db=18 hopper_width_hz=400e3 hopper_channels=30 hopper_us=250 hopper_period_us=900";
    let lines = loopback("oqam", 30, keys, "");
    let undefended = delivered(&loopback("oqam", 30, keys, "--set front_end.filter_hops=false"));
    assert!(delivered(&lines) > 0.8 && delivered(&lines) >= undefended, "{}", delivered(&lines));
    assert!(found(&lines)["hops"].as_u64() > Some(30) && found(&lines)["bursts"].as_u64() < Some(5));
}

#[test]
fn gain_steps_are_undone_and_reported() {
    for preset in PRESETS {
        let lines = loopback(preset, 80, "gain_step_db=-9 step_period_us=3000", "");
        assert!(delivered(&lines) >= 0.85, "{preset}: {}", delivered(&lines));
        assert!((found(&lines)["gain_step_db"].as_f64().unwrap() - 9.0).abs() < 0.7, "{preset}");
    }
}

#[test]
fn oqam_rides_out_phase_steps_of_either_sign() {
    for degrees in [-60, 130] {
        let lines = loopback("oqam", 30, &format!("phase_step_deg={degrees} step_period_us=6000"), "");
        assert!(delivered(&lines) > 0.75, "{degrees}: {}", delivered(&lines));
    }
}

#[test]
fn no_interference_alone_makes_a_user() {
    let sandbox = Sandbox::new();
    let interferers = [
        "tones=3 tone_db=20",
        "wideband_db=25 wideband_us=300",
        "hopper_db=20 hopper_channels=3",
        "gain_step_db=15",
    ];
    for preset in ["ofdma", "idma", "oqam-async", "ofcdm"] {
        for keys in interferers {
            let keys = channel(&format!("{keys} silent_users=[0]"));
            sandbox.run(&format!("tx {preset} --impair --user 0 --frames 6 {keys} --out air.cf32 --force"));
            let output = sandbox.command(&format!("rx {preset} air.cf32 --json")).output().unwrap();
            let lines = crate::support::json_lines(&output.stdout);
            assert_eq!(total(&lines, "frames_ok") + total(&lines, "frames_bad"), 0, "{preset} {keys}");
        }
    }
}

#[test]
fn the_summary_says_what_was_found() {
    let keys = channel("tones_hz=[-250e3] tone_db=10 wideband_db=25");
    let text =
        String::from_utf8(Sandbox::new().run(&format!("loopback oqam --frames 10 {keys}")).stdout).unwrap();
    assert!(
        text.contains("removed a tone 250 kHz below the centre") && text.contains("wideband bursts"),
        "{text}"
    );
}

#[test]
fn oqam_follows_fast_fading() {
    let keys = "profile=custom delays_ns=[0,300,900] powers_db=[0,-1,-2] fading=rayleigh speed_kmh=110";
    for (preset, frames) in [("oqam", 400), ("oqam-async", 100)] {
        let followed = delivered(&loopback(preset, frames, keys, ""));
        let unfollowed = delivered(&loopback(preset, frames, keys, "--set receivers.best.doppler_hz=0"));
        assert!(followed > 0.85 && unfollowed < followed - 0.1, "{preset}: {followed} and {unfollowed}");
    }
}

//! Terminals that move, phases that step, and interference that must not pass for a user.

use crate::support::{Sandbox, curve, of_type, total};

/// At an SNR of 25 dB.
const THREE_PATHS: &str = "--set channel.profile=custom --set channel.delays_ns=[0,400,1000]
    --set channel.powers_db=[0,0,0] --set channel.fading=rayleigh --ebn0 37";

fn loss(arguments: &str, receiver: &str) -> f64 {
    curve(&Sandbox::new().json(&format!("sweep idma {arguments} --receivers {receiver}")), receiver, "per")[0]
}

#[test]
fn channels_are_followed_through_the_frame() {
    let at = |kmh: u32| format!("{THREE_PATHS} --frames 25 --set channel.speed_kmh={kmh}");
    assert!(loss(&at(30), "best") <= 0.03);
    for receiver in ["best", "spkf"] {
        assert!(loss(&at(120), receiver) <= 0.15, "{receiver}");
    }
    assert!(loss(&at(120), "genie") <= 0.03);
    assert!(loss(&format!("{} --set receivers.best.doppler_hz=0", at(120)), "best") > 0.8);
}

/// Frames whose sizes are no whole vectors, and one longer than the tracker's memory.
#[test]
fn other_shapes_and_faster_terminals_are_followed_too() {
    let cases = [
        "channel.speed_kmh=60 --set frame.fft_size=600 --set frame.symbols=37 --set link.modulation=bpsk",
        "channel.speed_kmh=50 --set frame.symbols=150 --set link.code=ldpc-1/2",
        "channel.speed_kmh=200 --set receivers.best.doppler_hz=500",
    ];
    for case in cases {
        let lost = loss(&format!("--frames 8 --ebn0 22 --set {case}"), "best");
        assert!(lost <= 0.15, "{case}: {lost}");
    }
}

#[test]
fn a_step_of_the_phase_costs_few_packets() {
    for case in ["90", "-130", "180 --set link.modulation=bpsk"] {
        let lost = loss(&format!("--frames 25 --ebn0 27 --set channel.phase_step_deg={case}"), "best");
        assert!(lost <= 0.2, "{case}: {lost}");
    }
}

#[test]
fn interference_invents_no_user() {
    let cases = [
        ("channel.tone_db=10", 36),
        ("channel.tone_db=10 --set channel.tones=3 --set front_end.notch_tones=false", 5),
        ("channel.wideband_db=20 --set channel.hopper_db=15 --set channel.hopper_channels=20", 30),
    ];
    for (seed, (case, least_packets)) in (1..).zip(cases) {
        let lines = Sandbox::new().json(&format!(
            "loopback idma --frames 20 --snr 25 --seed {seed} --set channel.silent_users=[1,2] --set {case}"
        ));
        assert!(total(&lines, "frames_ok") >= least_packets, "{case}");
        for user in [1, 2] {
            assert_eq!(of_type(&lines, "summary")[0]["users"][user]["frames_bad"], 0, "{case}");
        }
    }
}

/// Clock and channel are both fitted to the user's own chips, and must not drift off together.
#[test]
fn further_rounds_do_not_lose_a_user() {
    let lone = "--set channel.silent_users=[0,1,3] --set frame.preamble_symbols=1";
    let rounds = "--set receivers.best.early_stop=false --set receivers.best.iterations=100";
    assert_eq!(loss(&format!("--ebn0 20 --frames 6 {lone} {rounds}"), "best"), 0.0);
}

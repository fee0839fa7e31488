//! Quick points of the curves in `docs/results.md`. At full load, 0.3 dB is about 12 % of BER.

use crate::support::{Sandbox, curve};

const FAST: &str = "--set channel.speed_kmh=60";

fn bers<const N: usize>(arguments: &str, receivers: [&str; N]) -> [f64; N] {
    let lines =
        Sandbox::new().json(&format!("sweep ofcdm-paper {arguments} --receivers {}", receivers.join(",")));
    receivers.map(|receiver| curve(&lines, receiver, "ber")[0])
}

/// Without multipath or motion the codes are orthogonal, and each user has QPSK in white noise.
#[test]
fn on_a_flat_channel_despreading_meets_theory() {
    let flat = "--set channel.profile=flat --set channel.fading=none --set channel.speed_kmh=0";
    let [ber] = bers(&format!("--ebn0 4 --frames 4 {flat}"), ["despreading"]);
    assert!((ber / (0.5 * libm::erfc(10f64.powf(0.2))) - 1.0).abs() < 0.07, "{ber}");
}

/// A lone terminal's weights are a matched filter, which on one fading path gains nothing.
#[test]
fn a_lone_user_on_one_fading_path_meets_theory() {
    let lone =
        "--set users=1 --set channel.profile=flat --set frame.pre_equaliser=perfect --set frame.symbols=4";
    let [ber] = bers(&format!("--ebn0 3 --frames 1500 {lone}"), ["despreading"]);
    let ebn0 = 10f64.powf(0.3);
    assert!((ber / (0.5 - 0.5 * (ebn0 / (1.0 + ebn0)).sqrt()) - 1.0).abs() < 0.1, "{ber}");
}

#[test]
fn full_load_at_twenty_kmh_is_within_its_targets() {
    let [paper, despreading] = bers("--ebn0 12.4 --frames 12", ["paper", "despreading"]);
    assert!(paper < 1e-2 && paper < despreading, "{paper}, {despreading}");
    let [best, paper] = bers("--ebn0 9.5 --frames 16", ["best", "paper"]);
    assert!(best < 1e-2 && best < 0.6 * paper, "{best}, {paper}");
}

#[test]
fn each_pre_equaliser_beats_the_one_that_knows_less() {
    let ber = |method| {
        bers(&format!("--ebn0 14 --frames 3 --set frame.pre_equaliser={method}"), ["despreading"])[0]
    };
    let bers = ["fixed", "doppler", "predictive", "perfect"].map(ber);
    assert!(bers.is_sorted_by(|worse, better| worse > better), "{bers:?}");
}

#[test]
fn best_carries_the_papers_loads_at_sixty_kmh() {
    for (users, spreading) in [(4, 8), (7, 16), (11, 32)] {
        let load = format!("--set users={users} --set frame.spreading={spreading} --frames {}", 200 / users);
        let [best, paper] = bers(&format!("--ebn0 9 {FAST} {load}"), ["best", "paper"]);
        assert!(best < 1e-2 && paper > 1e-2, "{users} of {spreading}: {best}, {paper}");
    }
}

#[test]
fn prediction_carries_full_load_at_sixty_kmh_from_exact_or_heard_pilots() {
    for (estimate, ebn0_db) in [("exact", 10.5), ("pilots", 11.0)] {
        let terminals =
            format!("--set frame.pre_equaliser=predictive --set frame.downlink_estimate={estimate}");
        let [best] = bers(&format!("--ebn0 {ebn0_db} --frames 10 {FAST} {terminals}"), ["best"]);
        assert!(best < 1e-2, "{estimate}: {best}");
    }
}

/// The base station takes terminals to be on time here, so a delay that it sees must hurt.
#[test]
fn pre_equalisation_leaves_a_terminals_timing_error() {
    for estimate in ["exact", "pilots"] {
        let ber = |delay: f64| {
            let late =
                format!("--set channel.delay_max_samples={delay} --set frame.downlink_estimate={estimate}");
            bers(&format!("--ebn0 12 --frames 2 {late}"), ["despreading"])[0]
        };
        assert!(ber(0.6) > 3.0 * ber(0.0), "{estimate}");
    }
}

/// The paper finds that the filters' own decisions are nearly as good as the truth.
#[test]
fn perfect_decisions_gain_little_and_only_a_genie_gets_them() {
    let [own, sent] = bers("--ebn0 12 --frames 6", ["paper", "genie-paper"]);
    assert!(sent < own && sent > 0.7 * own, "{sent} against {own}");
    let refusal = Sandbox::new().refusal("loopback ofcdm-paper --set receivers.paper.decisions=sent");
    assert!(refusal.contains("receivers.paper.decisions"), "{refusal}");
}

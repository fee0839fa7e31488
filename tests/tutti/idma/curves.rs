//! Quick points of the curves in `docs/results.md`. Receivers share their draws, so each is held
//! against another at the distance in decibels that the claim allows.

use crate::support::{Sandbox, curve};
use serde_json::Value;

/// Eb/N0 over SNR in `idma-paper`.
const SPREADING_DB: f64 = 18.0618;

fn sweep(arguments: &str) -> Vec<Value> {
    Sandbox::new().json(&format!("sweep idma-paper {arguments}"))
}

fn ber(arguments: &str, receiver: &str) -> f64 {
    curve(&sweep(&format!("{arguments} --receivers {receiver}")), receiver, "ber")[0]
}

/// 600 estimates give their mean square to 0.25 dB.
#[test]
fn every_estimator_is_within_a_decibel_of_the_bound() {
    let lines = sweep(&format!(
        "--ebn0 {SPREADING_DB},{} --frames 150 --set channel.fading=normalised --receivers paper,ukf,sage",
        SPREADING_DB + 30.0
    ));
    for receiver in ["paper", "ukf", "sage"] {
        let bounds = curve(&lines, receiver, "cfo_bound_subcarriers");
        let textbook = (3.0 / (2.0 * std::f64::consts::PI.powi(2) * 1024.0)).sqrt();
        assert!((bounds[0] / textbook - 1.0).abs() < 1e-3);
        for (rms, bound) in curve(&lines, receiver, "cfo_rms_subcarriers").iter().zip(bounds) {
            assert!((20.0 * (rms / bound).log10()).abs() < 1.0, "{receiver}: {rms} against {bound}");
        }
    }
}

#[test]
fn the_published_receiver_holds_its_claim_only_while_the_phase_restarts() {
    let restarting = "--frames 300 --set channel.cfo_restart_samples=1088";
    let told = ber(&format!("--ebn0 11 {restarting}"), "genie-paper");
    assert!(ber(&format!("--ebn0 12 {restarting}"), "untracked") < told);
    assert!(ber("--ebn0 12 --frames 30", "untracked") > 0.2);
}

#[test]
fn best_is_close_to_the_genie_and_far_ahead_of_the_paper() {
    let best = ber("--ebn0 7.4 --frames 500", "best");
    assert!(best < ber("--ebn0 7 --frames 500", "genie"));
    assert!(best < ber("--ebn0 11.4 --frames 500", "paper"));
}

/// Spreading over the band makes three taps three branches of maximum-ratio combining.
#[test]
fn the_genie_meets_the_single_user_bound() {
    let branch = 10f64.powf(0.4) / 3.0;
    let flip = (1.0 - (branch / (1.0 + branch)).sqrt()) / 2.0;
    let bound = flip.powi(3) * (1.0 + 3.0 * (1.0 - flip) + 6.0 * (1.0 - flip).powi(2));
    assert!((ber("--ebn0 4 --frames 600", "genie") / bound - 1.0).abs() < 0.1);
}

#[test]
fn thirty_two_users_are_told_apart_without_a_code() {
    let crowd =
        "--ebn0 10 --frames 20 --set users=32 --set frame.spreading=16 --set channel.fading=normalised";
    assert!(ber(crowd, "best") < 1e-3);
    let field = Sandbox::new().json("sweep idma-crowd --ebn0 10 --frames 8 --set link.code=none");
    assert!(curve(&field, "best", "ber")[0] < 1e-3);
}

/// Where most packets are lost, a lone user at the edge of the search is still always found.
#[test]
fn finding_the_frame_does_not_limit_the_link() {
    let lines = Sandbox::new().json(
        "sweep idma --ebn0 2 --frames 60 --receivers best,genie --set channel.silent_users=[0,1,2]
         --set channel.power_spread_db=0 --set channel.common_cfo_max_hz=0 --set channel.common_cfo_hz=-100e3",
    );
    assert!(curve(&lines, "genie", "per")[0] > 0.5);
    assert_eq!(curve(&lines, "best", "packets_missed"), [0.0]);
}

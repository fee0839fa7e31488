//! Quick points of the curves in `docs/results.md`. Receivers share their draws, so a ratio of
//! their error rates is much surer than either rate. In Rayleigh fading 0.15 dB is 3.5 % of BER.

use crate::support::{Sandbox, curve};
use serde_json::Value;

/// The burst experiment: the paper's channel, but unknown, with a preamble.
const BURSTS: &str = "--set known=nothing --set frame.preamble_symbols=2 --set frame.symbols=30
    --set receivers.best.iterations=0 --set receivers.best.passes=4";

fn sweep(arguments: &str) -> Vec<Value> {
    Sandbox::new().json(&format!("sweep ofdma-paper {arguments}"))
}

fn ber(lines: &[Value], receiver: &str) -> f64 {
    curve(lines, receiver, "ber")[0]
}

#[test]
fn the_papers_loop_matches_known_offsets_while_it_locks() {
    let lines = sweep(
        "--ebn0 14 --frames 400 --set channel.cfo_max_subcarriers=0.1 --receivers paper,ekf,genie-paper",
    );
    for receiver in ["paper", "ekf"] {
        assert!((ber(&lines, receiver) / ber(&lines, "genie-paper") - 1.0).abs() < 0.035, "{receiver}");
    }
}

#[test]
fn the_papers_loop_is_within_its_target_at_a_fifth_of_a_subcarrier() {
    let lines = sweep(
        "--ebn0 14 --frames 2000 --set channel.cfo_max_subcarriers=0.2 --set receivers.paper.block_samples=16 --receivers paper,genie-paper",
    );
    assert!(ber(&lines, "paper") < 1.035 * ber(&lines, "genie-paper"));
}

#[test]
fn best_holds_where_the_papers_loop_loses_lock() {
    let lines = sweep("--ebn0 14 --frames 2000 --receivers best,genie");
    assert!(ber(&lines, "best") < 1.1e-2 && ber(&lines, "best") < 1.035 * ber(&lines, "genie"));
    let (rms, bound) =
        (curve(&lines, "best", "cfo_rms_subcarriers")[0], curve(&lines, "best", "cfo_bound_subcarriers")[0]);
    assert!(bound < rms && rms < 0.003, "{rms} against {bound}");
    assert!((0.2..0.28).contains(&ber(&sweep("--ebn0 14 --frames 200 --receivers paper"), "paper")));
}

#[test]
fn soft_detection_beats_successive_detection() {
    let lines = sweep("--ebn0 14.5 --frames 1000 --receivers genie,genie-paper");
    assert!(ber(&lines, "genie-paper") > 1.17 * ber(&lines, "genie"));
}

/// 0.4 dB is 9.6 % of BER.
#[test]
fn bursts_with_an_unknown_channel_come_close_to_the_genie() {
    let lines = sweep(&format!("--ebn0 14 --frames 200 --receivers best,genie {BURSTS}"));
    assert!(ber(&lines, "best") < 1.096 * ber(&lines, "genie"));
    assert_eq!(curve(&sweep(&format!("--ebn0 4 --frames 200 {BURSTS}")), "best", "packets_missed"), [0.0]);
}

#[test]
fn bursts_whose_offsets_wander_stay_within_half_a_decibel_of_a_genie_whose_offsets_hold() {
    let genie = sweep(&format!("--ebn0 14 --frames 100 {BURSTS} --receivers genie"));
    let best = sweep(&format!(
        "--ebn0 14.5 --frames 100 {BURSTS} --set channel.cfo_walk_subcarriers=0.01
         --set receivers.best.cfo_walk_subcarriers=0.01 --set receivers.best.iterations=1"
    ));
    assert!(ber(&best, "best") < ber(&genie, "genie"));
}

#[test]
fn the_offsets_converge_over_the_iterations() {
    let lines = sweep(
        "--ebn0 14 --frames 150 --receivers paper --set channel.cfo_max_subcarriers=0.2
         --vary receivers.paper.iterations=0,1,3,10",
    );
    let errors = curve(&lines, "paper", "cfo_rms_subcarriers");
    assert!((errors[0] - 0.2 / 3f64.sqrt()).abs() < 0.01, "from zero, the error is the offset: {errors:?}");
    assert!(errors.is_sorted_by(|more, less| *more > 1.5 * less) && errors[3] < 0.006, "{errors:?}");
}

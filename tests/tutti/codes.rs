//! The LDPC codes and 64-QAM, through every waveform's real sync.

use crate::support::{Sandbox, curve, total};

const FLAT: &str = "--set channel.profile=flat --set channel.fading=none --set channel.power_spread_db=0";

fn loss(arguments: &str) -> f64 {
    curve(&Sandbox::new().json(&format!("sweep {arguments} --receivers best")), "best", "per")[0]
}

#[test]
fn every_rate_carries_packets_in_every_waveform() {
    let sandbox = Sandbox::new();
    for (preset, users) in [("ofdma", 4), ("idma", 4), ("oqam", 1), ("ofcdm", 8)] {
        for rate in ["1/3", "1/2", "2/3", "3/4", "5/6"] {
            let lines =
                sandbox.json(&format!("loopback {preset} --frames 2 --snr 25 --set link.code=ldpc-{rate}"));
            assert_eq!(total(&lines, "frames_ok"), 2 * users, "{preset} at {rate}");
        }
    }
}

#[test]
fn qam64_works_wherever_qam16_does() {
    let sandbox = Sandbox::new();
    let still_ofcdm = "ofcdm --set channel.profile=flat --set channel.speed_kmh=0";
    for (preset, users) in [("ofdma", 4), ("oqam", 1), ("oqam-async", 4), (still_ofcdm, 8)] {
        // OQAM's long symbols need the LDPC code, or a quieter oscillator.
        for code in ["1/2 --set channel.linewidth_hz=1", "ldpc-3/4"] {
            let link = format!("--set link.modulation=64qam --set link.code={code}");
            let lines = sandbox.json(&format!("loopback {preset} --frames 3 --snr 32 {link}"));
            assert_eq!(total(&lines, "frames_ok"), 3 * users, "{preset} with {code}");
        }
    }
    assert!(sandbox.refusal("show idma --set link.modulation=64qam").contains("IDMA takes bpsk or qpsk"));
}

/// There the convolutional code loses most packets.
#[test]
fn sync_and_tracking_hold_where_the_ldpc_code_begins_to_work() {
    let offsets = "--set channel.cfo_max_subcarriers=0.2";
    for (preset, conditions, ebn0_db, frames) in [
        ("oqam", offsets, 1.8, 150),
        ("ofdma", offsets, 2.1, 100),
        ("idma", offsets, 2.1, 40),
        ("ofcdm", "--set channel.speed_kmh=0", 2.7, 50),
    ] {
        let point = format!("{FLAT} {conditions} --ebn0 {ebn0_db}");
        let lost = loss(&format!("{preset}-ldpc {point} --frames {frames}"));
        assert!(lost <= 0.01, "{preset}: {lost}");
        assert!(loss(&format!("{preset} {point} --frames 8")) > 0.3, "{preset}");
    }
}

#[test]
fn the_ldpc_presets_deliver_at_their_stated_snr() {
    let sandbox = Sandbox::new();
    for (preset, frames) in [("ofdma-ldpc", 100), ("idma-ldpc", 50), ("oqam-ldpc", 200), ("ofcdm-ldpc", 50)] {
        let text = String::from_utf8(sandbox.run(&format!("show {preset}")).stdout).unwrap();
        let snr_db = text.split_once("99 % of packets need ").unwrap().1.split(' ').next().unwrap();
        let lines = sandbox
            .json(&format!("loopback {preset} --frames {frames} --snr {snr_db} --set channel.redraw=frame"));
        assert!(100 * total(&lines, "frames_lost") <= total(&lines, "frames_sent"), "{preset}");
    }
}

/// Below the threshold the decoder gives up early, and still leaves a guess that is worth counting.
#[test]
fn sweeps_count_the_bit_errors_of_hopeless_packets() {
    for preset in ["ofdma-ldpc", "idma-ldpc"] {
        let lines =
            Sandbox::new().json(&format!("sweep {preset} {FLAT} --ebn0 0 --frames 4 --receivers genie"));
        assert_eq!(curve(&lines, "genie", "per"), [1.0]);
        assert!((0.1..0.3).contains(&curve(&lines, "genie", "ber")[0]), "{preset}");
    }
}

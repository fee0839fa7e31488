//! Settings that would do nothing, and the settings that a recording carries.

use crate::support::{Sandbox, of_type, total};
use serde_json::{Value, json};

fn log(sandbox: &Sandbox, arguments: &str) -> String {
    String::from_utf8(sandbox.run(arguments).stderr).unwrap()
}

#[test]
fn a_misspelt_receiver_is_refused_with_a_suggestion_and_a_new_one_runs() {
    let sandbox = Sandbox::new();
    for arguments in [
        "sweep oqam --frames 1 --vary receivers.pape.window_samples=8,16",
        "loopback --set receivers.papre.retries=1",
        "loopback --receiver Paper",
    ] {
        assert!(sandbox.refusal(arguments).contains("did you mean paper?"), "{arguments}");
    }
    assert!(
        !log(&sandbox, "loopback --frames 1 --set receivers.paper2.retries=1 --receiver paper2")
            .contains("WARN")
    );
}

#[test]
fn a_key_that_the_run_never_reads_is_named_with_the_reason() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofdma --frames 1 --out air.cf32");
    let [tx, rx, loopback] = ["tx ofdma --frames 1 --out -", "rx ofdma air.cf32", "loopback --frames 1"];
    let sweep = "sweep ofdma --frames 1 --workers 1 --ebn0 20";
    for (command, assignment, reason) in [
        (tx, "channel.snr_db=3", "--impair"),
        (tx, "receivers.best.retries=1", "no receiver"),
        (tx, "link.air_interface=1", "files only"),
        (rx, "channel.snr_db=3", "no channel"),
        (rx, "receivers.paper.retries=1", "receiver best"),
        (loopback, "receivers.best.cg_steps=4", "successive"),
        (loopback, "channel.impulse_db=3", "impulse_probability"),
        (loopback, "channel.snr_db=3 --snr 20", "set again"),
        (sweep, "channel.snr_db=3", "--ebn0"),
        (sweep, "users=2 --vary users=3", "set again"),
    ] {
        let log = log(&sandbox, &format!("{command} --set {assignment}"));
        let key = assignment.split('=').next().unwrap();
        assert!(log.contains(&format!("{key} has no effect")) && log.contains(reason), "{assignment}: {log}");
    }
    assert!(log(&sandbox, &format!("{sweep} --vary receivers.paper.retries=1")).contains("has no effect"));
    assert!(!log(&sandbox, &format!("{tx} --impair --set channel.snr_db=3 --set users=2")).contains("WARN"));
}

#[test]
fn tx_writes_a_recording_at_another_rate() {
    let sandbox = Sandbox::new();
    let sent = sandbox.json("tx ofdma --frames 2 --rate 15.36M --out air.sigmf-meta");
    assert!(sent[0]["samples"].as_u64().unwrap().abs_diff(2 * 20224 * 1536 / 1000) <= 1);
    let lines = sandbox.json("rx ofdma air.sigmf-meta");
    assert_eq!(
        (total(&lines, "frames_ok"), &of_type(&lines, "summary")[0]["sample_rate"]),
        (8, &json!(15.36e6))
    );
    assert!(sandbox.refusal("tx ofdma --rate 2M --out slow.cf32").contains("sample_rate"));
    assert!(sandbox.refusal("rx ofdma air.sigmf-meta --rate 10").contains("10M"));
}

#[test]
fn a_recording_carries_its_link_through_auto_and_through_a_copy() {
    let sandbox = Sandbox::new();
    let keys = "--set frame.fft_size=256 --set frame.active_subcarriers=200 --set frame.prefix_samples=32 --set users=2";
    sandbox.run(&format!("tx ofdma {keys} --frames 2 --out air.sigmf-meta"));
    assert_eq!(total(&sandbox.json("rx auto air.sigmf-meta --record copy.sigmf-meta"), "frames_ok"), 4);
    assert_eq!(total(&sandbox.json("rx auto copy.sigmf-meta --receiver paper"), "frames_ok"), 4);

    let warning = log(&sandbox, "rx ofdma air.sigmf-meta --no-probe --seconds 1e-4");
    assert!(warning.contains("--set frame.fft_size=256") && warning.contains("--set users=2"), "{warning}");
    let alike = format!("rx ofdma air.sigmf-meta {keys} --set sample_rate=10M --set frame.symbols=");
    assert!(!log(&sandbox, &alike).contains("WARN"));
}

#[test]
fn a_recordings_settings_meet_the_limits_of_a_file_and_never_cost_its_samples() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofdma --frames 1 --out air.sigmf-meta");
    let metadata: Value = serde_json::from_slice(&sandbox.read("air.sigmf-meta")).unwrap();
    for (settings, words) in [
        (json!({"waveform": "ofdma", "frame": {"fft_size": 1u64 << 40}}), "frame.fft_size"),
        (json!({"waveform": "ofdma", "description": "x".repeat(1 << 20)}), "limit"),
        (json!("/etc/passwd"), "ignored"),
    ] {
        let mut metadata = metadata.clone();
        metadata["global"]["tutti:link"]["settings"] = settings;
        sandbox.write("air.sigmf-meta", metadata.to_string());
        assert!(log(&sandbox, "rx auto air.sigmf-meta --strict").contains(words), "{words}");
    }
}

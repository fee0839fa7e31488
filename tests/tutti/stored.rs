//! What users have stored must open in every later release. The files under `tests/data` were
//! made by the release that introduced their format, and are never made again.

use crate::support::{Sandbox, curve, of_type, total};

fn stored(name: &str) -> (Sandbox, Vec<String>) {
    let (sandbox, mut names) = (Sandbox::new(), Vec::new());
    for entry in std::fs::read_dir(format!("{}/tests/data/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap() {
        let entry = entry.unwrap();
        names.push(entry.file_name().into_string().unwrap());
        sandbox.write(&names[names.len() - 1], std::fs::read(entry.path()).unwrap());
    }
    (sandbox, names)
}

/// Each holds two impaired frames of the test pattern from every user of its preset.
#[test]
fn recordings_decode_with_todays_presets_and_with_the_files_of_their_day() {
    let ((sandbox, _), (flowgraphs, _)) = (stored("air"), stored("flowgraphs/v1"));
    for preset in sandbox.json("list").iter().filter(|preset| preset["known"] == "nothing") {
        let name = preset["name"].as_str().unwrap();
        sandbox.write("old.toml", flowgraphs.read(&format!("{name}.toml")));
        for flowgraph in [name, "old.toml"] {
            let lines = sandbox.json(&format!("rx {flowgraph} {name}.sigmf-meta"));
            assert_eq!(total(&lines, "frames_ok"), 2 * preset["users"].as_u64().unwrap(), "{name}");
            assert!(total(&lines, "bits") > 0 && total(&lines, "bit_errors") == 0, "{name}");
        }
    }
}

#[test]
fn flowgraph_files_of_version_1_run() {
    let (sandbox, names) = stored("flowgraphs/v1");
    for name in names {
        assert!(
            !of_type(&sandbox.json(&format!("loopback {name} --frames 1")), "frame").is_empty(),
            "{name}"
        );
    }
}

#[test]
fn sweep_results_of_version_1_open_whole_and_resume() {
    let (sandbox, _) = stored("sweeps/v1");
    let kept = crate::support::json_lines(&sandbox.read("run.jsonl"));
    for (kept, read) in kept.iter().zip(sandbox.json("results run.jsonl")) {
        assert!(kept.as_object().unwrap().iter().all(|(field, value)| read[field] == *value), "{read}");
    }
    let sweep = "sweep link.toml --ebn0 4,8 --vary users=2,4 --receivers best,genie --frames 25";
    let resumed = sandbox.json(&format!("{sweep} --out run.jsonl --resume"));
    assert_eq!(curve(&resumed, "genie", "frames"), [25.0; 4]);
}

/// The recording of version 2 also states its link.
#[test]
fn transfers_of_both_air_interfaces_give_their_files() {
    let (sandbox, _) = stored("transfers");
    for recording in ["ofdma version-1.sigmf-meta --set frame.symbols=4", "auto version-2.sigmf-meta"] {
        sandbox.run(&format!("rx {recording} --out-dir got --force --strict"));
        for name in ["user-0.bin", "user-1.bin"] {
            assert_eq!(sandbox.read(&format!("got/{name}")), sandbox.read(name), "{recording}");
        }
    }
}

#[test]
fn the_presets_send_the_samples_that_the_manual_states() {
    let manual = include_str!("../../docs/air-interface.md");
    let (_, table) = manual.split_once("| Preset | Sample 1000 | Sample 5000 | Sample 15000 |\n").unwrap();
    let rows: Vec<_> = table.lines().skip(1).take_while(|line| line.starts_with('|')).collect();
    assert!(rows.len() >= 6);
    let sandbox = Sandbox::new();
    for row in rows {
        let cells: Vec<_> = row.split(['|', '`', ' ']).filter(|cell| !cell.is_empty()).collect();
        sandbox.run(&format!("tx {} --user 0 --frames 1 --out air.cf32 --force", cells[0]));
        let samples = sandbox.read_samples("air.cf32");
        for (index, stated) in [1000, 5000, 15000].into_iter().zip(&cells[1..]) {
            assert!((samples[index] - stated.parse::<tutti::Complex32>().unwrap()).norm() < 1e-4, "{row}");
        }
    }
}

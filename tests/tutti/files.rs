//! Each form of a recording gives the packets of the clean one.

use crate::signals::{self, packets, plain_resample, shifted, swapped, working_presets};
use crate::support::{Sandbox, json_lines, of_type};
use serde_json::{Value, json};
use std::io::Write;
use std::process::Stdio;
use tutti::Complex32;

/// Three frames of `preset` in `clean.cf32`, and their packets.
fn clean(sandbox: &Sandbox, preset: &str) -> (Vec<Complex32>, Vec<Value>) {
    let air = signals::air(sandbox, preset, 3, "");
    sandbox.write_samples("clean.cf32", &air);
    let expected = packets(&sandbox.json(&format!("rx {preset} clean.cf32 --no-probe")));
    assert!(expected.len() >= 3, "{preset}");
    (air, expected)
}

fn metadata(datatype: &str, sample_rate: f64) -> Value {
    json!({
        "global": {"core:datatype": datatype, "core:sample_rate": sample_rate, "core:version": "1.0.0"},
        "captures": [{"core:sample_start": 0, "core:frequency": 2.45e9}],
        "annotations": [],
    })
}

#[test]
fn every_sample_format_and_container() {
    let sandbox = Sandbox::new();
    let (air, expected) = clean(&sandbox, "ofdma");
    let parts = || air.iter().flat_map(|sample| [sample.re, sample.im]);
    let shorts = || parts().map(|part| (part * 32768.0) as i16);
    sandbox.write("a.cf64", parts().map(f64::from).flat_map(f64::to_le_bytes).collect::<Vec<_>>());
    sandbox.write("a.cs16", shorts().flat_map(i16::to_le_bytes).collect::<Vec<_>>());
    sandbox.write("a.cs8", shorts().map(|short| (short >> 8) as u8).collect::<Vec<_>>());
    sandbox.write("a.bin", shorts().map(|short| ((short >> 8) + 128) as u8).collect::<Vec<_>>());
    sandbox.write("a.sigmf-data", shorts().flat_map(i16::to_be_bytes).collect::<Vec<_>>());
    sandbox.write("a.sigmf-meta", metadata("ci16_be", 10e6).to_string());
    let sample_format = hound::SampleFormat::Int;
    let spec = hound::WavSpec { channels: 2, sample_rate: 10_000_000, bits_per_sample: 16, sample_format };
    let mut wav = hound::WavWriter::create(sandbox.path("a.wav"), spec).unwrap();
    shorts().for_each(|short| wav.write_sample(short).unwrap());
    wav.finalize().unwrap();

    for file in ["a.cf64", "a.cs16", "a.cs8", "a.bin --format cu8", "a.sigmf-meta", "a.wav"] {
        assert_eq!(packets(&sandbox.json(&format!("rx ofdma {file}"))), expected, "{file}");
    }
}

#[test]
fn another_rate_and_place_by_flag_by_frequency_or_unaided() {
    let sandbox = Sandbox::new();
    let (air, expected) = clean(&sandbox, "ofdma");
    let wide = shifted(&plain_resample(&air, 1.536), -2.5e6 / 15.36e6);
    sandbox.write_samples("wide.sigmf-data", &wide);
    sandbox.write("wide.sigmf-meta", metadata("cf32_le", 15.36e6).to_string());
    sandbox.write_samples("wide_15.36Msps.cf32", &swapped(&wide));
    for arguments in [
        "wide.sigmf-meta --offset -2.5M --no-probe",
        "wide.sigmf-meta --signal-freq 2447.5M --no-probe",
        "wide.sigmf-meta",
        "wide_15.36Msps.cf32 --swap-iq --offset -2.5M --no-probe",
        "wide_15.36Msps.cf32 --offset 2.5M",
        "wide_15.36Msps.cf32",
    ] {
        assert_eq!(packets(&sandbox.json(&format!("rx ofdma {arguments}"))), expected, "{arguments}");
    }
    assert!(
        sandbox.refusal("rx ofdma wide.sigmf-meta --signal-freq 915M").contains("2.44232 GHz to 2.45768 GHz")
    );
    assert!(sandbox.refusal("rx ofdma clean.cf32 --signal-freq 915M").contains("--freq"));
}

#[test]
fn every_preset_is_found_by_auto_and_survives_a_swap_and_a_shift() {
    let sandbox = Sandbox::new();
    for (preset, sample_rate) in working_presets(&sandbox) {
        let (air, expected) = clean(&sandbox, &preset);
        let lines = sandbox.json("rx auto clean.cf32");
        // These two differ only in their simulated terminals.
        assert_eq!(of_type(&lines, "summary")[0]["flowgraph"], preset.replace("idma-async", "idma"));
        assert_eq!(packets(&lines), expected, "{preset}");

        sandbox.write_samples("odd.cf32", &swapped(&shifted(&plain_resample(&air, 1.5), 0.1)));
        let lines = sandbox.json(&format!("rx {preset} odd.cf32 --rate {}", 1.5 * sample_rate));
        assert_eq!(packets(&lines), expected, "{preset}");
        assert_eq!(of_type(&lines, "summary")[0]["swap_iq"], true);
    }
}

#[test]
fn auto_finds_the_rate_of_a_signal_below_its_own_filtered_noise() {
    let sandbox = Sandbox::new();
    let (air, expected) = clean(&sandbox, "idma");
    sandbox.write_samples("fast.cf32", &plain_resample(&air, 2.0));
    let lines = sandbox.json("rx auto fast.cf32");
    assert_eq!(packets(&lines), expected);
    assert_eq!(of_type(&lines, "summary")[0]["sample_rate"], 20e6);
}

#[test]
fn auto_finds_a_scaled_link_and_reads_noise_to_its_end() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofdma --set sample_rate=2M --frames 3 --out slow.sigmf-meta");
    assert_eq!(packets(&sandbox.json("rx auto slow.sigmf-meta")).len(), 12);
    sandbox.write_samples("noise.cf32", &signals::noise(50_000, 1.0));
    assert_eq!(of_type(&sandbox.json("rx auto noise.cf32"), "summary")[0]["samples"], 50_000);
    assert!(sandbox.refusal("rx auto noise.cf32 --no-probe").contains("name a preset"));
}

#[test]
fn a_swapped_signal_after_silence_loses_no_frame_in_a_file_or_a_pipe() {
    let sandbox = Sandbox::new();
    let (air, expected) = clean(&sandbox, "ofdma");
    let late = [signals::noise(500_000, 0.01), swapped(&air)].concat();
    sandbox.write_samples("late.cf32", &late);
    assert_eq!(packets(&sandbox.json("rx ofdma late.cf32")), expected);

    let mut rx =
        sandbox.command("rx ofdma - --json").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut stdin, bytes) = (rx.stdin.take().unwrap(), sandbox.read("late.cf32"));
    std::thread::spawn(move || stdin.write_all(&bytes));
    let lines = json_lines(&rx.wait_with_output().unwrap().stdout);
    assert_eq!(packets(&lines), expected);
    assert_eq!(of_type(&lines, "summary")[0]["samples"], late.len());
}

#[test]
fn annotations_mark_each_packet_once_and_keep_what_was_there() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofdma --frames 2 --out two.cf32");
    sandbox.write_samples("air.sigmf-data", &plain_resample(&sandbox.read_samples("two.cf32"), 2.0));
    let (mut before, theirs) =
        (metadata("cf32_le", 20e6), json!({"core:sample_start": 50, "x:note": "mine"}));
    (before["annotations"], before["global"]["x:antenna"]) = (json!([theirs]), json!("dipole"));
    sandbox.write("air.sigmf-meta", before.to_string());
    sandbox.run("rx ofdma air.sigmf-meta --annotate");
    sandbox.run("rx ofdma air.sigmf-meta --annotate");

    let after: Value = serde_json::from_slice(&sandbox.read("air.sigmf-meta")).unwrap();
    assert_eq!((&after["global"], &after["captures"]), (&before["global"], &before["captures"]));
    let annotations = after["annotations"].as_array().unwrap();
    assert!(annotations.len() == 9 && annotations.contains(&theirs));
    let last = annotations.iter().rfind(|annotation| annotation["core:label"] == "user 3").unwrap();
    let [start, count] = ["core:sample_start", "core:sample_count"].map(|key| last[key].as_u64().unwrap());
    assert!(start.abs_diff(40_448) <= 2 && count.abs_diff(40_448) <= 2 && start + count <= 80_896, "{last}");
    assert!(last["core:comment"].as_str().unwrap().starts_with("packet 1, 436 bytes"));
    assert!(sandbox.refusal("rx ofdma two.cf32 --annotate").contains("sigmf-meta"));
}

#[test]
fn flowgraphs_and_metadata_read_the_same_however_an_editor_saved_them() {
    let sandbox = Sandbox::new();
    let flowgraph = String::from_utf8(sandbox.run("show ofdma --set users=2").stdout).unwrap();
    sandbox.run("tx ofdma --set users=2 --frames 1 --out air.sigmf-meta");
    let meta = String::from_utf8(sandbox.read("air.sigmf-meta")).unwrap();
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        sandbox.write("link.toml", encode(&flowgraph.replace('\n', "\r\n")));
        sandbox.write("air.sigmf-meta", encode(&meta.replace('\n', "\r\n")));
        assert_eq!(packets(&sandbox.json("rx link.toml air.sigmf-meta")).len(), 2);
    }
}

#[test]
fn the_remedy_for_bytes_out_of_step_or_several_channels_gives_every_packet() {
    let sandbox = Sandbox::new();
    let (air, expected) = clean(&sandbox, "ofdma");
    let shorts = |samples: &[Complex32]| -> Vec<u8> {
        samples
            .iter()
            .flat_map(|x| [x.re, x.im])
            .flat_map(|part| ((part * 32768.0) as i16).to_le_bytes())
            .collect()
    };
    let second_of_three: Vec<_> = air.iter().flat_map(|&x| [Complex32::ZERO, x, Complex32::ZERO]).collect();
    for (bytes, remedy) in [
        (shorts(&air)[1..].to_vec(), "--skip-bytes 3"),
        (shorts(&air)[2..].to_vec(), "--skip-bytes 2"),
        (shorts(&second_of_three), "--channels 3 --channel 1"),
    ] {
        sandbox.write("odd.cs16", bytes);
        let summary = String::from_utf8(sandbox.run("rx ofdma odd.cs16").stdout).unwrap();
        assert!(summary.contains(remedy), "{summary}");
        assert_eq!(packets(&sandbox.json(&format!("rx ofdma odd.cs16 {remedy}"))), expected);
    }
}

#[test]
fn a_signal_is_followed_through_a_retune_and_through_a_copy_of_it() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofdma --frames 1 --rate 20M --out wide.cf32");
    let wide = sandbox.read_samples("wide.cf32");
    sandbox.write_samples("air.sigmf-data", &[shifted(&wide, 0.25), shifted(&wide, -0.25)].concat());
    let mut metadata = metadata("cf32_le", 20e6);
    metadata["captures"] = json!([
        {"core:sample_start": 0, "core:frequency": 2.445e9},
        {"core:sample_start": wide.len(), "core:frequency": 2.455e9},
    ]);
    sandbox.write("air.sigmf-meta", metadata.to_string());
    let unaided = sandbox.run("rx ofdma air.sigmf-meta --record copy.sigmf-meta");
    assert!(String::from_utf8_lossy(&unaided.stderr).contains("retuned to 2.455 GHz"));
    assert_eq!(packets(&sandbox.json("rx ofdma copy.sigmf-meta --signal-freq 2.45G")).len(), 8);
}

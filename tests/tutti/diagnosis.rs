//! Each cause of lost packets is provoked, and named alone. Where flags are advised, they mend it.

use crate::signals::{air, noise, packets, plain_resample, shifted, swapped, working_presets};
use crate::support::{Sandbox, json_lines, of_type, total};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use tutti::Complex32;

const FRAMES: usize = 5;
const FRAME_SAMPLES: usize = 20224;

fn ofdma(sandbox: &Sandbox, flags: &str) -> Vec<Complex32> {
    air(sandbox, "ofdma", FRAMES, flags)
}

/// Runs `arguments`, and returns the diagnosis, which must name just `causes`.
fn expect(sandbox: &Sandbox, arguments: &str, causes: &[&str]) -> Value {
    let diagnosis = of_type(&sandbox.json(arguments), "summary")[0]["diagnosis"].clone();
    let findings = diagnosis["findings"].as_array().unwrap_or_else(|| panic!("{arguments} seems healthy"));
    assert_eq!(findings.iter().map(|finding| &finding["cause"]).collect::<Vec<_>>(), causes, "{diagnosis}");
    diagnosis
}

/// Like [`expect`], and returns the advised flags once they have brought back every packet.
fn mend(sandbox: &Sandbox, arguments: &str, causes: &[&str]) -> String {
    let diagnosis = expect(sandbox, arguments, causes);
    let flags =
        diagnosis["findings"].as_array().unwrap().iter().flat_map(|it| it["flags"].as_array().unwrap());
    let flags = flags.map(|flag| flag.as_str().unwrap()).collect::<Vec<_>>().join(" ");
    let lines = sandbox.json(&format!("{arguments} {flags}"));
    let summary = of_type(&lines, "summary")[0];
    assert!(
        summary["diagnosis"].is_null() && summary["users"][0]["frames_ok"] == FRAMES,
        "{flags}: {summary}"
    );
    flags
}

/// An 8-bit converter at a gain that gives `samples` this RMS on each axis.
fn write_cs8(sandbox: &Sandbox, name: &str, samples: &[Complex32], rms_steps: f32) {
    let rms = (samples.iter().map(Complex32::norm_sqr).sum::<f32>() / (2 * samples.len()) as f32).sqrt();
    let parts = samples.iter().flat_map(|sample| [sample.re, sample.im]);
    sandbox.write(name, parts.map(|part| (part * rms_steps / rms).round() as i8 as u8).collect::<Vec<_>>());
}

#[test]
fn healthy_runs_get_no_diagnosis() {
    let sandbox = Sandbox::new();
    let presets =
        working_presets(&sandbox).into_iter().map(|(name, _)| format!("loopback {name} --frames 3"));
    let signal = ofdma(&sandbox, "");
    sandbox.write_samples("cut.cf32", &signal[FRAME_SAMPLES / 2..4 * FRAME_SAMPLES - 2000]);
    write_cs8(&sandbox, "hot.cs8", &signal, 60.0);
    let others = [
        "rx ofdma cut.cf32",
        "rx ofdma hot.cs8",
        "loopback ofdma-paper",
        "loopback --frames 9 --set channel.activity=0.3",
    ];
    for arguments in presets.chain(others.map(String::from)) {
        assert_eq!(of_type(&sandbox.json(&arguments), "summary")[0]["diagnosis"], Value::Null, "{arguments}");
    }
}

#[test]
fn a_mirrored_spectrum() {
    let sandbox = Sandbox::new();
    sandbox.write_samples("mirror.cf32", &swapped(&ofdma(&sandbox, "")));
    assert_eq!(mend(&sandbox, "rx ofdma mirror.cf32 --no-probe", &["mirrored"]), "--swap-iq");
    let table = String::from_utf8(sandbox.run("rx ofdma air.cf32 --swap-iq").stdout).unwrap();
    assert!(
        table.contains("no packet arrived\n  lost at") && table.contains("leave out --swap-iq"),
        "{table}"
    );
}

#[test]
fn an_offset_out_of_range() {
    let (sandbox, far) =
        (Sandbox::new(), "--set channel.common_cfo_max_hz=0 --set channel.common_cfo_hz=-400k");
    ofdma(&sandbox, far);
    assert_eq!(mend(&sandbox, "rx ofdma air.cf32 --no-probe", &["offset"]), "--offset -400k");
    expect(&sandbox, &format!("loopback --frames 5 {far}"), &["offset"]);
}

#[test]
fn a_wrong_rate_at_either_end() {
    let sandbox = Sandbox::new();
    let fast = plain_resample(&ofdma(&sandbox, ""), 2.5);
    sandbox.write_samples("fast.cf32", &fast);
    assert_eq!(mend(&sandbox, "rx ofdma fast.cf32", &["rate"]), "--rate 25M");
    sandbox.write_samples("all.cf32", &swapped(&shifted(&fast, 0.2)));
    mend(&sandbox, "rx ofdma all.cf32", &["rate", "mirrored", "offset"]);
    sandbox.run("tx ofdma --set sample_rate=20M --frames 5 --out link.sigmf-meta");
    assert_eq!(mend(&sandbox, "rx ofdma link.sigmf-meta", &["rate"]), "--set sample_rate=20M");
}

#[test]
fn a_wrong_format() {
    let sandbox = Sandbox::new();
    for (written, named) in
        [("cs16", "cf32"), ("cf32", "cs16"), ("cu8", "cs8"), ("cs8", "cs16"), ("cf32", "cu8")]
    {
        let file = format!("{written}.{named}");
        sandbox.write(
            &file,
            sandbox.run(&format!("tx ofdma --frames 5 --impair --format {written} --out -")).stdout,
        );
        assert_eq!(mend(&sandbox, &format!("rx ofdma {file}"), &["format"]), format!("--format {written}"));
    }
}

#[test]
fn another_preset_or_other_settings() {
    let sandbox = Sandbox::new();
    air(&sandbox, "oqam", 3, "");
    assert_eq!(expect(&sandbox, "rx ofdma air.cf32", &["preset"])["preset"], "oqam");
    for key in ["link.code=3/4", "users=2"] {
        ofdma(&sandbox, &format!("--set {key}"));
        assert_eq!(mend(&sandbox, "rx ofdma air.cf32", &["settings"]), format!("--set {key}"));
    }
}

#[test]
fn a_receiver_that_fails_where_best_does_not() {
    let fast = "--snr 25 --set channel.speed_kmh=120 --set channel.fading=rayleigh";
    expect(&Sandbox::new(), &format!("loopback --frames 5 {fast} --receiver paper"), &["receiver"]);
}

#[test]
fn a_level_too_low_or_too_high() {
    let sandbox = Sandbox::new();
    let signal = ofdma(&sandbox, "");
    write_cs8(&sandbox, "faint.cs8", &signal, 0.25);
    write_cs8(&sandbox, "loud.cs8", &signal, 1000.0);
    sandbox.write("dead.cs8", vec![0; 100_000]);
    expect(&sandbox, "rx ofdma faint.cs8", &["low_level"]);
    expect(&sandbox, "rx ofdma dead.cs8", &["low_level"]);
    expect(&sandbox, "rx ofdma loud.cs8", &["clipping"]);
}

#[test]
fn too_little_snr() {
    let diagnosis = expect(&Sandbox::new(), "loopback --frames 10 --snr 1", &["low_snr"]);
    assert_eq!(
        (&diagnosis["stage"], &diagnosis["findings"][0]["advice"]),
        (&json!("decoding"), &json!("raise --snr"))
    );
}

#[test]
fn a_simulation_is_told_the_key_that_costs_its_packets() {
    let sandbox = Sandbox::new();
    for (link, cause, key) in [
        ("ofdma --set channel.delay_max_samples=500", "out_of_step", "channel.delay_max_samples"),
        ("ofcdm --set sample_rate=1M", "motion", "channel.speed_kmh"),
        ("oqam --set sample_rate=61.44M", "echoes", "channel.profile"),
        ("oqam --set channel.linewidth_hz=5k", "phase_noise", "channel.linewidth_hz"),
        (
            "oqam --set channel.wideband_db=20 --set channel.wideband_us=1500",
            "interference",
            "channel.wideband_db",
        ),
    ] {
        let flags = mend(&sandbox, &format!("loopback {link} --snr 50 --frames 5"), &[cause]);
        assert!(flags.starts_with(&format!("--set {key}=")), "{link}: {flags}");
    }
}

#[test]
fn a_recording_that_disturbs_itself_is_not_called_weak() {
    let sandbox = Sandbox::new();
    ofdma(
        &sandbox,
        "--set channel.snr_db=50 --set channel.profile=equal --set channel.taps=256 --set channel.adc_bits=0 --set link.code=none",
    );
    expect(&sandbox, "rx ofdma air.cf32 --set link.code=none", &["self_interference"]);
    ofdma(&sandbox, "--set channel.snr_db=1");
    expect(&sandbox, "rx ofdma air.cf32", &["low_snr"]);
}

#[test]
fn bursts_are_named_where_they_explain_the_loss() {
    let sandbox = Sandbox::new();
    let bursts =
        "--set channel.wideband_db=20 --set channel.wideband_us=200 --set channel.wideband_period_us=700";
    air(&sandbox, "oqam", FRAMES, &format!("{bursts} --set link.code=3/4"));
    expect(&sandbox, "rx oqam air.cf32 --set link.code=3/4", &["interference"]);
    ofdma(&sandbox, "--set channel.snr_db=1 --set channel.tone_db=10");
    expect(&sandbox, "rx ofdma air.cf32", &["low_snr"]);
}

#[test]
fn a_link_that_dies_is_told_when_and_how() {
    let sandbox = Sandbox::new();
    let signal = air(&sandbox, "ofdma", 24, "--set channel.gap_max_samples=0");
    let rms = (signal.iter().map(Complex32::norm_sqr).sum::<f32>() / signal.len() as f32).sqrt();
    let (good, rest) = signal.split_at(12 * FRAME_SAMPLES);
    let hiss = noise(rest.len(), 1.0);
    let hiss_rms = (hiss.iter().map(Complex32::norm_sqr).sum::<f32>() / hiss.len() as f32).sqrt();
    let faded = |gain: f32| -> Vec<_> {
        rest.iter().zip(&hiss).map(|(sample, hiss)| gain * sample + hiss * (0.3 * rms / hiss_rms)).collect()
    };
    for (cause, end) in [("no_signal", faded(0.0)), ("low_snr", faded(0.25)), ("offset", shifted(rest, 0.04))]
    {
        sandbox.write_samples("dies.cf32", &[good, &end].concat());
        let stretch = &expect(&sandbox, "rx ofdma dies.cf32", &[cause])["stretch"];
        let frames = stretch["from_seconds"].as_f64().unwrap() * 10e6 / FRAME_SAMPLES as f64;
        assert!((frames - 12.0).abs() <= 1.1 && stretch["until_seconds"].is_null(), "{cause}: {stretch}");
    }
    sandbox.write_samples("ends.cf32", &[&signal[..], &faded(0.0)].concat());
    assert_eq!(of_type(&sandbox.json("rx ofdma ends.cf32"), "summary")[0]["diagnosis"], Value::Null);

    let mut broken = signal.clone();
    broken[7 * FRAME_SAMPLES..18 * FRAME_SAMPLES].copy_from_slice(&faded(0.0)[..11 * FRAME_SAMPLES]);
    sandbox.write_samples("outage.cf32", &broken);
    let stretch = &expect(&sandbox, "rx ofdma outage.cf32", &["no_signal"])["stretch"];
    let frames = stretch["until_seconds"].as_f64().unwrap() * 10e6 / FRAME_SAMPLES as f64;
    assert!((frames - 18.0).abs() <= 1.1, "{stretch}");
}

#[test]
fn overflows() {
    let (sandbox, kept, lost) = (Sandbox::new(), 14_000, 1000);
    let signal = ofdma(&sandbox, "");
    let pieces = || signal.chunks_exact(kept + lost).map(|piece| &piece[..kept]);
    let capture =
        |(index, _)| json!({"core:sample_start": index * kept, "core:global_index": index * (kept + lost)});
    let captures: Vec<_> = pieces().enumerate().map(capture).collect();
    let global = json!({"core:datatype": "cf32_le", "core:sample_rate": 10e6, "core:version": "1.0.0"});
    sandbox.write_samples("holes.sigmf-data", &pieces().collect::<Vec<_>>().concat());
    sandbox.write("holes.sigmf-meta", json!({"global": global, "captures": captures}).to_string());
    expect(&sandbox, "rx ofdma holes.sigmf-meta", &["overflows"]);
}

#[test]
fn nothing_of_ours() {
    let sandbox = Sandbox::new();
    sandbox.write_samples("noise.cf32", &noise(60_000, 1.0));
    sandbox.write_samples("other.cf32", &plain_resample(&noise(20_000, 1.0), 3.0));
    sandbox.write_samples("brief.cf32", &ofdma(&sandbox, "")[..5000]);
    assert_eq!(expect(&sandbox, "rx ofdma noise.cf32", &["no_signal"])["stage"], "frame_sync");
    expect(&sandbox, "rx ofdma other.cf32", &["unknown_signal"]);
    expect(&sandbox, "rx ofdma brief.cf32", &["too_short"]);
}

#[test]
fn a_live_stream_that_proves_mirrored_is_turned_round() {
    let sandbox = Sandbox::new();
    sandbox.write_samples("quiet.cf32", &noise(1_100_000, 0.01));
    sandbox.write_samples("mirror.cf32", &swapped(&ofdma(&sandbox, "")));
    let (quiet, mirror) = (sandbox.read("quiet.cf32"), sandbox.read("mirror.cf32"));
    let mut rx =
        sandbox.command("rx ofdma - --json").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut stdin, (stop, stopped)) = (rx.stdin.take().unwrap(), std::sync::mpsc::channel::<()>());
    std::thread::spawn(move || {
        stdin.write_all(&quiet).unwrap();
        // Paced like a slow radio, and bounded in case no packet ever comes.
        let goes_on = |_: &u32| stopped.recv_timeout(std::time::Duration::from_millis(100)).is_err();
        (0..1200).take_while(goes_on).for_each(|_| stdin.write_all(&mirror).unwrap());
    });
    let lines = BufReader::new(rx.stdout.take().unwrap())
        .lines()
        .flat_map(|line| json_lines(line.unwrap().as_bytes()));
    let lines: Vec<_> = lines.inspect(|line| _ = (line["crc_ok"] == true).then(|| stop.send(()))).collect();
    assert!(rx.wait().unwrap().success() && total(&lines, "frames_ok") > 0);
    assert_eq!(of_type(&lines, "summary")[0]["swap_iq"], true);
}

fn saved(sandbox: &Sandbox, prefix: &str) -> Vec<String> {
    let names = sandbox
        .path("failed")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names
        .filter(|name| name.starts_with(prefix) && name.ends_with("meta"))
        .map(|name| format!("failed/{name}"))
        .collect()
}

#[test]
fn failed_bursts_replay_and_are_overwritten_only_on_request() {
    let sandbox = Sandbox::new();
    ofdma(&sandbox, "--set link.code=3/4");
    sandbox.run("rx ofdma air.cf32 --save-failed failed");
    let (frames, inputs) = (saved(&sandbox, "frame-"), saved(&sandbox, "input-"));
    assert_eq!((frames.len(), inputs.len()), (FRAMES, 1));
    let replay = |file| packets(&sandbox.json(&format!("rx ofdma --set link.code=3/4 {file}"))).len();
    assert!(frames.iter().all(|file| replay(file) == 4) && replay(&inputs[0]) == 4 * FRAMES);

    sandbox.write("failed/frame-notes.txt", "precious");
    assert!(sandbox.refusal("rx ofdma air.cf32 --save-failed failed").contains("--force"));
    assert!(
        sandbox
            .refusal(&format!("rx ofdma {} --save-failed failed --force", frames[0]))
            .contains("being read")
    );
    assert_eq!(saved(&sandbox, "").len(), FRAMES + 1);
    sandbox.run("rx ofdma --set link.code=3/4 air.cf32 --save-failed failed --force");
    assert_eq!((saved(&sandbox, "").len(), sandbox.read("failed/frame-notes.txt")), (0, b"precious".into()));
}

#[test]
fn no_more_than_a_hundred_frames_are_saved() {
    let (sandbox, link) = (Sandbox::new(), "--set frame.symbols=4 --set link.code=none");
    air(&sandbox, "ofdma", 130, &format!("{link} --set channel.snr_db=10"));
    let log = sandbox.run(&format!("rx ofdma {link} air.cf32 --save-failed failed")).stderr;
    assert_eq!(saved(&sandbox, "frame-").len(), 100);
    assert!(String::from_utf8_lossy(&log).contains("past the limit"));
}

#[test]
fn a_slow_simulation_is_told_an_offset_that_fits() {
    let sandbox = Sandbox::new();
    let slow = "loopback --frames 5 --set sample_rate=100k --set channel.linewidth_hz=0 --set channel.drift_hz_per_s=0";
    let remedy = "--set channel.common_cfo_max_hz=12500";
    assert!(sandbox.refusal(slow).contains(remedy));
    assert_eq!(total(&sandbox.json(&format!("{slow} {remedy}")), "frames_ok"), 20);
}

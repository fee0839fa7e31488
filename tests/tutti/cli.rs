//! The command line's contract: its output, its files and its refusals.

use crate::support::{Dice, Sandbox, json_lines, of_type, total};
use std::process::Stdio;

const FRAME_SAMPLES: usize = 20224;
const PAYLOAD_BYTES: usize = 436;

#[test]
fn loopback_prints_a_row_for_each_user() {
    let table = String::from_utf8(Sandbox::new().run("loopback --frames 5").stdout).unwrap();
    assert_eq!(table.matches(" 5/5 ").count(), 4, "{table}");
    assert!(
        ["packets", "BER", "SNR", "CFO", "real-time factor"].iter().all(|heading| table.contains(heading)),
        "{table}"
    );
}

#[test]
fn frames_come_in_order_with_the_promised_fields_however_many_workers_run() {
    let sandbox = Sandbox::new();
    sandbox.write("hello", "hi!");
    sandbox.run("tx ofdma --user 2 --send hello --out one.cf32");
    let lines = sandbox.json("rx ofdma one.cf32");
    let (frame, summary) = (of_type(&lines, "frame")[0], of_type(&lines, "summary")[0]);
    assert_eq!((&frame["user"], &frame["seq"], &frame["crc_ok"]), (&2.into(), &0.into(), &true.into()));
    assert_eq!((&frame["payload_hex"], &frame["sample"]), (&"686921".into(), &0.into()));
    assert!(frame["snr_db"].as_f64().unwrap() > 40.0 && frame["cfo_hz"].as_f64().unwrap().abs() < 1.0);
    assert_eq!((&summary["samples"], &summary["sample_rate"]), (&FRAME_SAMPLES.into(), &10e6.into()));
    assert!(summary["seconds"].is_f64());

    let run = |workers| sandbox.json(&format!("loopback --frames 30 --snr 8 --workers {workers}"));
    assert_eq!(of_type(&run(1), "frame"), of_type(&run(5), "frame"));
}

#[test]
fn the_seed_fixes_the_recording() {
    let sandbox = Sandbox::new();
    let air = |seed| sandbox.run(&format!("tx ofdma --impair --frames 2 --seed {seed} --out -")).stdout;
    assert!(air(5) == air(5) && air(5) != air(6));
}

#[test]
fn rx_counts_the_test_patterns_bit_errors_through_a_pipe() {
    let (sandbox, uncoded) = (Sandbox::new(), "--set link.code=none");
    let awgn = "--set channel.profile=flat --set channel.power_spread_db=0 --set channel.cfo_max_subcarriers=0 --set channel.snr_db=7";
    let mut tx = sandbox
        .command(&format!("tx ofdma {uncoded} {awgn} --impair --frames 20 --out -"))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let rx = sandbox
        .command(&format!("rx ofdma {uncoded} - --json"))
        .stdin(tx.stdout.take().unwrap())
        .output()
        .unwrap();
    assert!(tx.wait().unwrap().success() && rx.status.success());
    let lines = json_lines(&rx.stdout);
    assert_eq!(total(&lines, "frames_bad"), 80);
    // Theory gives 1.26e-2, and 1.72e-2 with half a decibel less.
    assert!((1.2e-2..1.72e-2).contains(&(total(&lines, "bit_errors") as f64 / total(&lines, "bits") as f64)));
}

#[test]
fn a_missing_packet_keeps_its_place_and_is_reported() {
    let sandbox = Sandbox::new();
    let mut message = Dice::new(1).bytes(6 * PAYLOAD_BYTES);
    sandbox.write("message", &message);
    sandbox.run("tx ofdma --send message --out air.cf32");
    let mut air = sandbox.read_samples("air.cf32");
    air.truncate(5 * FRAME_SAMPLES);
    air.drain(FRAME_SAMPLES..3 * FRAME_SAMPLES);
    sandbox.write_samples("air.cf32", &air);

    let output = sandbox.run("rx ofdma air.cf32 --out-dir got --json --quiet");
    message.truncate(5 * PAYLOAD_BYTES);
    message[PAYLOAD_BYTES..3 * PAYLOAD_BYTES].fill(0);
    assert_eq!(sandbox.read("got/user-0.bin"), message);
    let lines = json_lines(&output.stdout);
    let holes: Vec<_> = of_type(&lines, "missing")
        .iter()
        .map(|hole| (hole["offset_bytes"].as_u64(), hole["packets"].as_u64()))
        .collect();
    assert_eq!(holes, [(Some(436), Some(2)), (Some(2180), None)]);
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("packets 1 to 2 are missing; bytes 436 to 1307")
    );
}

#[test]
fn a_second_transfer_does_not_overwrite_the_first() {
    let sandbox = Sandbox::new();
    let air = |text: &str| {
        sandbox.write("message", text);
        sandbox.run("tx ofdma --send message --out -").stdout
    };
    sandbox.write("air.cf32", [air("first"), air("second")].concat());
    sandbox.run("rx ofdma air.cf32 --out-dir got");
    assert_eq!(
        (sandbox.read("got/user-0.bin"), sandbox.read("got/user-0.2.bin")),
        (b"first".into(), b"second".into())
    );
}

#[test]
fn files_are_overwritten_only_on_request() {
    let sandbox = Sandbox::new();
    sandbox.write("air.cf32", "precious");
    assert!(sandbox.refusal("tx ofdma --frames 1 --out air.cf32").contains("--force"));
    sandbox.refusal("tx ofdma --send air.cf32 --out air.cf32 --force");
    sandbox.refusal("tx ofdma --send absent --out air.cf32 --force");
    assert_eq!(sandbox.read("air.cf32"), b"precious");

    sandbox.run("tx ofdma --frames 1 --out air.cf32 --force");
    sandbox.run("rx ofdma air.cf32 --out-dir got");
    sandbox.write("got/user-1.bin", "precious");
    assert!(sandbox.refusal("rx ofdma air.cf32 --out-dir got").contains("--force"));
    sandbox.refusal("rx ofdma absent.cf32 --out-dir got --force");
    sandbox.refusal("rx ofdma air.cf32 --out-dir got --force --record copy.unknown");
    assert_eq!(sandbox.read("got/user-1.bin"), b"precious");
    sandbox.run("rx ofdma air.cf32 --out-dir got --force");
    assert_eq!(sandbox.read("got/user-1.bin").len(), PAYLOAD_BYTES);
}

#[test]
fn bad_input_gets_one_line_that_names_the_cause() {
    let sandbox = Sandbox::new();
    sandbox.write("empty.cf32", "");
    sandbox.write("stub.cf32", [0; 5]);
    sandbox.write("picture.cf32", [&b"\x89PNG\r\n\x1a\n"[..], &[7; 800]].concat());
    sandbox.write("cut.sigmf-meta", "{\"global\": {\"core:data");
    sandbox.write("broken.toml", "waveform = 'ofdma'\nusers = = 3");
    sandbox.write("foreign.toml", "[package]\nname = 'other'");
    sandbox.write("future.toml", "version = 2\nwaveform = 'ofdma'");
    sandbox.run("tx ofdma --frames 1 --out air.cf32");
    let cases = [
        ("rx ofdma absent.cf32", "absent.cf32"),
        ("rx ofdma empty.cf32", "empty"),
        ("rx ofdma stub.cf32", "stub.cf32"),
        ("rx ofdma picture.cf32", "PNG"),
        ("rx ofdma cut.sigmf-meta", "cut.sigmf-meta"),
        ("rx ofdma air.cf32 --rate 2M", "sample_rate"),
        ("rx ofdma air.cf32 --rate fast", "--rate"),
        ("rx ofdma air.cf32 --receiver genie", "told"),
        ("rx ofdma-paper air.cf32", "told"),
        ("loopback ofmda", "the presets are"),
        ("loopback broken.toml", "line 2"),
        ("loopback foreign.toml", "not a flowgraph"),
        ("loopback future.toml", "newer tutti"),
        ("loopback --receiver nobody", "best"),
        ("loopback --frames 0", "--frames"),
        ("loopback --set users", "key=value"),
        ("loopback --set users=17", "users: 17"),
        ("loopback --set users.x=1", "users.x"),
        ("loopback --set frame.fft=64", "frame.fft: unknown key"),
        ("loopback --set frame.fft_size=509", "frame.fft_size"),
        ("loopback --set frame.symbols=4000", "frame.symbols"),
        ("loopback --set link.code=2/3", "none, 1/2, 3/4"),
        ("loopback --set channel.snr_db=nan", "channel.snr_db"),
        ("loopback --set known=everything", "genie"),
        ("tx ofdma --user 4 --out x.cf32", "--user"),
        ("tx ofdma --set users=1 --send air.cf32 --send air.cf32 --out x.cf32", "--send"),
        ("tx ofdma --send . --out x.cf32", "directory"),
    ];
    for (arguments, cause) in cases {
        let message = sandbox.refusal(arguments);
        assert!(message.contains(cause), "tutti {arguments}: {message}");
    }
    assert!(!sandbox.path("x.cf32").exists());
}

#[test]
fn every_preset_is_listed_and_runs_from_the_file_that_show_prints() {
    let sandbox = Sandbox::new();
    let presets = sandbox.json("list");
    assert_eq!(
        presets.iter().filter(|preset| !preset["name"].as_str().unwrap().ends_with("-ldpc")).count(),
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/flowgraphs")).unwrap().count()
    );
    for name in presets.iter().map(|preset| preset["name"].as_str().unwrap()) {
        sandbox.write("mine.toml", sandbox.run(&format!("show {name} --set channel.snr_db=25")).stdout);
        let (from_file, built_in) = (
            sandbox.json("loopback mine.toml --frames 2"),
            sandbox.json(&format!("loopback {name} --frames 2 --snr 25")),
        );
        assert!(!of_type(&from_file, "frame").is_empty(), "{name}");
        assert_eq!(of_type(&from_file, "frame"), of_type(&built_in, "frame"), "{name}");
    }
}

#[test]
fn every_working_preset_decodes_through_a_plain_wire() {
    let sandbox = Sandbox::new();
    for preset in sandbox.json("list").iter().filter(|preset| preset["known"] == "nothing") {
        let name = preset["name"].as_str().unwrap();
        sandbox.run(&format!("tx {name} --frames 2 --out {name}.cs8"));
        let intact = total(&sandbox.json(&format!("rx {name} {name}.cs8")), "frames_ok");
        assert_eq!(intact, 2 * preset["users"].as_u64().unwrap(), "{name}");
    }
}

#[test]
fn a_users_own_futuresdr_settings_change_nothing() {
    let (sandbox, hostile) =
        (Sandbox::new(), "buffer_size = 'lots'\nlog_level = 'loud'\nctrlport_enable = true");
    std::fs::create_dir(sandbox.path("futuresdr")).unwrap();
    sandbox.write("config.toml", hostile);
    sandbox.write("futuresdr/config.toml", hostile);
    let mut command = sandbox.command("loopback --frames 2 --json -vv");
    let output = command
        .env("XDG_CONFIG_HOME", sandbox.path(""))
        .env("FUTURESDR_QUEUE_SIZE", "none")
        .output()
        .unwrap();
    assert_eq!(total(&json_lines(&output.stdout), "frames_ok"), 8);
}

#[cfg(target_os = "linux")]
#[test]
fn a_run_opens_no_socket() {
    let mut child = Sandbox::new()
        .command("loopback --frames 1G --json")
        .current_dir("/")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0]).unwrap();
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", child.id())).unwrap().flatten();
    let own =
        descriptors.filter(|entry| !["0", "1", "2"].iter().any(|standard| entry.file_name() == *standard));
    let sockets = own
        .flat_map(|entry| std::fs::read_link(entry.path()))
        .filter(|target| target.to_string_lossy().starts_with("socket"))
        .count();
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(sockets, 0);
}

#[cfg(unix)]
#[test]
fn ctrl_c_ends_with_a_summary_of_all_that_was_sent() {
    let (status, lines) = Sandbox::new().interrupt("loopback --frames 1G --json", "frame");
    assert_eq!(status, Some(130));
    assert_eq!(
        total(&lines, "frames_ok"),
        of_type(&lines, "frame").iter().filter(|frame| frame["crc_ok"] == true).count() as u64
    );
    assert_eq!(total(&lines, "frames_lost"), 0);
}

#[test]
fn bench_checks_the_packets_that_it_times() {
    let lines = Sandbox::new().json("bench ofdma --frames 10 --no-latency");
    assert!(lines[0]["packets_sent"].as_u64().unwrap() >= 40);
    assert_eq!((&lines[0]["packets_ok"], &lines[0]["bit_errors"]), (&lines[0]["packets_sent"], &0.into()));
}

#[test]
fn every_command_has_examples_in_its_help_and_a_completion() {
    let sandbox = Sandbox::new();
    let completions = String::from_utf8(sandbox.run("completions bash").stdout).unwrap();
    for command in [
        "loopback",
        "tx",
        "rx",
        "sweep",
        "results",
        "bench",
        "list",
        "show",
        "radios",
        "spectrum",
        "completions",
    ] {
        let help = String::from_utf8(sandbox.run(&format!("{command} --help")).stdout).unwrap();
        assert!(help.contains("Example") && help.contains(&format!("  tutti {command}")), "{command}");
        assert!(completions.contains(command));
    }
}

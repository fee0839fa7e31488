//! Debian's own SoapySDR modules for HackRF, RTL-SDR and bladeRF, over the fake USB library in
//! `hw/fake_usb`. `TUTTI_DRIVERS` names the folder that `hw/fake_usb/build` has filled.

use super::lab::{Lab, line};
use crate::support::total;
use serde_json::{Value, json};
use std::path::PathBuf;

/// Each radio with a link that suits it, and about how long the lab's files take on that link.
const RECEIVERS: [(&str, &str, f64); 3] =
    [("hackrf", "", 0.08), ("rtlsdr", "--set sample_rate=2M", 0.35), ("bladerf", "", 0.08)];

/// A lab whose radios hear the file `heard.cf32` and send to `sent.cf32`.
fn lab(settings: &[(&str, &str)]) -> Lab {
    let folder = PathBuf::from(std::env::var_os("TUTTI_DRIVERS").expect("TUTTI_DRIVERS names no folder"));
    let mut lab = Lab::with_modules_in(&folder);
    lab.set("LD_LIBRARY_PATH", folder.join("lib"));
    lab.set("LD_PRELOAD", folder.join("lib/libfake_usb.so"));
    let files = [("LOG", "calls"), ("HEARS", "heard.cf32"), ("SENDS", "sent.cf32")];
    files.iter().chain(settings).for_each(|(name, value)| lab.set(&format!("FAKE_USB_{name}"), value));
    lab
}

/// The last value of each of `settings` that reached the library in `command`.
fn reached(lab: &Lab, command: &str, settings: &str) -> (String, Vec<Value>) {
    lab.sandbox.write("calls", "");
    let lines = lab.run(&format!("{command} --freq 915M --set sample_rate=2M"));
    let calls = String::from_utf8(lab.sandbox.read("calls")).unwrap();
    let last = |name| calls.lines().rfind(|call| call.split(' ').next() == Some(name)).unwrap_or("-");
    (settings.split(' ').map(last).collect::<Vec<_>>().join(", "), lines)
}

#[test]
#[ignore = "needs TUTTI_DRIVERS"]
fn files_cross_from_each_transmitter_to_each_receiver() {
    for (transmitter, (receiver, link, seconds)) in
        ["hackrf", "bladerf", "bladerf"].into_iter().zip(RECEIVERS)
    {
        let lab = lab(&[("HEARS", "sent.cf32")]);
        let sent = lab
            .run(&format!("tx ofdma --radio {transmitter} --freq 915M --gain min {link} {}", Lab::SEND_ALL));
        let underflows = if transmitter == "hackrf" { json!(0) } else { Value::Null };
        assert_eq!(line(&sent, "radio_tx")["underflows"], underflows);
        // A HackRF's first four transfers are empty.
        let seconds = seconds + 0.06;
        let heard = lab.run(&format!(
            "rx ofdma --radio {receiver} --freq 915M {link} --seconds {seconds} --out-dir got"
        ));
        lab.assert_all_arrived();
        assert_eq!(line(&heard, "summary")["gaps"], 0, "{receiver}");
    }
}

#[test]
#[ignore = "needs TUTTI_DRIVERS"]
fn each_gain_element_reaches_the_library_as_it_is_shown() {
    for (model, command, expected, shown) in [
        ("", "tx hackrf --gain min", "TXVGA 0", json!({"VGA": 0.0, "AMP": 0.0})),
        ("", "tx hackrf --gain VGA=20,AMP=14", "TXVGA 20, AMP 1", json!({"VGA": 20.0, "AMP": 14.0})),
        ("", "tx hackrf --gain 47", "TXVGA 47, AMP 0", json!({"VGA": 47.0, "AMP": 0.0})),
        ("", "rx hackrf --gain 71", "LNA 40, VGA 30, AMP 0", json!({"LNA": 40.0, "VGA": 30.0, "AMP": 0.0})),
        (
            "",
            "rx hackrf --gain AMP=14",
            "LNA 16, VGA 16, AMP 1",
            json!({"LNA": 16.0, "VGA": 16.0, "AMP": 14.0}),
        ),
        ("", "rx rtlsdr", "TUNER 20, automatic 0", json!({"TUNER": 20.0})),
        ("fc0012", "rx rtlsdr", "TUNER 19", json!({"TUNER": 19.0})),
        ("fc0012", "rx rtlsdr --gain 10", "TUNER 10", json!({"TUNER": 10.0})),
        ("", "tx bladerf --gain min", "dsa -90", json!({"dsa": -90.0})),
        ("", "tx bladerf --gain -40.2", "dsa -41", json!({"dsa": -41.0})),
        ("", "rx bladerf", "full 30, automatic 0", json!({"full": 30.0})),
        (
            "bladerf1",
            "tx bladerf --gain min",
            "txvga1 -35, txvga2 0",
            json!({"txvga1": -35.0, "txvga2": 0.0}),
        ),
        (
            "bladerf1",
            "tx bladerf --gain txvga2=5",
            "txvga1 -35, txvga2 5",
            json!({"txvga1": -35.0, "txvga2": 5.0}),
        ),
        (
            "bladerf1",
            "rx bladerf --gain 8",
            "lna 3, rxvga1 5, rxvga2 0",
            json!({"lna": 3.0, "rxvga1": 5.0, "rxvga2": 0.0}),
        ),
    ] {
        let (direction, radio) = command.split_once(' ').unwrap();
        let length = if direction == "tx" { "--frames 1" } else { "--seconds 1e-4" };
        let names: Vec<_> = expected.split(", ").map(|call| call.split(' ').next().unwrap()).collect();
        let command = format!("{direction} ofdma {length} --radio {radio}");
        let (calls, lines) = reached(&lab(&[("MODEL", model)]), &command, &names.join(" "));
        assert_eq!((calls.as_str(), &line(&lines, "tuning")["gains_db"]), (expected, &shown), "{command}");
    }
}

#[test]
#[ignore = "needs TUTTI_DRIVERS"]
fn an_e4000_shows_what_its_driver_made_of_the_if_stages() {
    let (calls, lines) =
        reached(&lab(&[("MODEL", "e4000")]), "rx ofdma --seconds 1e-4 --radio rtlsdr", "TUNER IF1");
    let shown_db = line(&lines, "tuning")["gains_db"]["IF1"].as_f64().unwrap();
    assert_eq!(calls, format!("TUNER 20, IF1 {shown_db}"));
}

#[test]
#[ignore = "needs TUTTI_DRIVERS"]
fn a_gain_that_is_refused_never_starts_the_radio() {
    for (model, command, cause) in [
        ("", "tx ofdma --radio bladerf --gain 0", "0 is full power"),
        ("bladerf1", "tx ofdma --radio bladerf --gain 0", "35 dB above its least"),
        ("", "tx ofdma --radio bladerf --gain 20", "outside the -89.75 to 0 dB of dsa"),
        ("fc0012", "rx ofdma --radio rtlsdr --gain 20", "outside the -9.9 to 19.2 dB"),
    ] {
        let lab = lab(&[("MODEL", model)]);
        let (error, _) = lab.fail(&format!("{command} --freq 915M --set sample_rate=2M"));
        let calls = String::from_utf8(lab.sandbox.read("calls")).unwrap();
        assert!(error.contains(cause), "{error}");
        assert!(!calls.contains("transmit") && !calls.contains("receive"), "{calls}");
    }
}

#[test]
#[ignore = "needs TUTTI_DRIVERS"]
fn an_overflow_is_one_gap_whose_size_only_trusted_timestamps_give() {
    for ((radio, link, _), lost) in RECEIVERS.into_iter().zip([Value::Null, Value::Null, json!(20_000)]) {
        let lab = lab(&[("OVERFLOW_AT", "300000")]);
        let seconds = if radio == "rtlsdr" { 0.3 } else { 0.06 };
        let heard = lab.run(&format!("rx ofdma --radio {radio} --freq 915M {link} --seconds {seconds}"));
        let counts = line(&heard, "radio_rx");
        let told = json!([counts["overflows"], counts["timestamp_jumps"], counts["lost_samples"]]);
        assert_eq!(told, json!([1, 0, lost]), "{radio}");
        assert_eq!(line(&heard, "summary")["gaps"], 1, "{radio}");
    }
}

#[test]
#[ignore = "needs TUTTI_DRIVERS"]
fn a_late_read_from_a_hackrf_costs_one_transfer_and_repeats_nothing() {
    const FRAMES: u64 = 130;
    // After the driver's ring of 15 transfers has been round once.
    let lab = lab(&[("LATE_AT", "2200000")]);
    lab.sandbox.run(&format!("tx ofdma --user 0 --frames {FRAMES} --out heard.cf32"));
    let heard = lab.run("rx ofdma --radio hackrf --freq 915M --seconds 0.3");
    assert_eq!(line(&heard, "radio_rx")["stale_transfers"], 1);
    assert_eq!(line(&heard, "summary")["gaps"], 1);
    super::lab::assert_no_packet_comes_twice(&heard);
    assert!((FRAMES - 8..FRAMES).contains(&total(&heard, "frames_ok")));
}

#[test]
#[ignore = "needs TUTTI_DRIVERS"]
fn a_radio_that_is_unplugged_in_mid_stream_ends_the_run_with_an_error() {
    std::thread::scope(|scope| {
        for (radio, link, _) in RECEIVERS {
            scope.spawn(move || {
                let lab = lab(&[("UNPLUG_AT", "262144")]);
                lab.sandbox.run(&format!("tx ofdma {link} {} --out heard.cf32", Lab::SEND_ALL));
                let (error, _) =
                    lab.fail(&format!("rx ofdma --radio {radio} --freq 915M {link} --out-dir got"));
                assert!(error.contains("unplugged"), "{error}");
                assert!(lab.has_arrived(1) && !lab.has_arrived(0), "{radio}");
                if radio != "rtlsdr" {
                    let (error, _) =
                        lab.fail(&format!("tx ofdma --radio {radio} --freq 915M --gain min --frames 20"));
                    assert!(error.contains("unplugged"), "{error}");
                }
            });
        }
    });
}

#[test]
#[ignore = "needs TUTTI_DRIVERS"]
fn the_check_names_each_driver_and_never_transmits() {
    for (radio, timestamps) in
        [("hackrf", &["absent"][..]), ("rtlsdr", &["untrusted", "trusted"]), ("bladerf", &["trusted"])]
    {
        let lab = lab(&[]);
        let lines = lab.run(&format!("radios --check {radio} --seconds 0.2"));
        let check = line(&lines, "radio_check");
        assert_eq!(check["driver"], radio);
        assert!(check["driver_version"].as_str().unwrap().starts_with(|digit: char| digit.is_ascii_digit()));
        // Only versions up to 0.3.3 of the RTL-SDR's driver count bytes.
        assert!(timestamps.contains(&check["losses"]["timestamps"].as_str().unwrap()), "{check}");
        assert_eq!(check["losses"]["timestamp_jumps"], 0);
        assert!(!String::from_utf8(lab.sandbox.read("calls")).unwrap().contains("transmit"));
    }
}

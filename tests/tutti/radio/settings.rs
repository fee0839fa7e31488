//! Choosing a radio, tuning it and reading it back.

use super::lab::{Lab, line, radio};
use serde_json::{Value, json};

fn receiver_tuning(radio: &str, flags: &str) -> Value {
    line(&Lab::new().run(&format!("rx ofdma --radio {radio} --freq 2.45G --seconds 1e-4 {flags}")), "tuning")
        .clone()
}

#[test]
fn radios_lists_what_radio_takes() {
    let lab = Lab::new();
    let found = lab.run("radios");
    let profiles: Vec<_> = found.iter().map(|radio| radio["profile"].as_str().unwrap()).collect();
    assert_eq!(profiles, ["usrp", "hackrf", "limesdr", "rtlsdr", "limesuiteng", "bladerf", "pluto"]);
    assert_eq!(receiver_tuning(found[1]["radio"].as_str().unwrap(), "")["hardware"], found[1]["label"]);
    assert_eq!(lab.run(&format!("radios {}", radio("limesdr"))).len(), 1);
}

#[test]
fn a_printed_profile_is_a_profile() {
    let lab = Lab::new();
    lab.sandbox.write("mine.toml", lab.sandbox.run("radios --profile limesdr").stdout);
    let lines = lab.run(&format!("rx ofdma --radio mine.toml,{} --freq 1G --seconds 1e-4", radio("limesdr")));
    assert_eq!(line(&lines, "tuning")["antenna"], "LNAW");
}

#[test]
fn a_users_profile_sets_the_radio_and_flags_win_over_it() {
    let lab = Lab::new();
    lab.sandbox.write("lab.toml", include_str!("../../data/profiles/version-1.toml"));
    let tuning = |flags: &str| {
        let lines = lab.run(&format!("rx ofdma --radio lab.toml --freq 1G --seconds 1e-4 {flags}"));
        let fields = ["sample_rate", "bandwidth_hz", "antenna", "gains_db", "clock_source"];
        json!(fields.map(|field| &line(&lines, "tuning")[field]))
    };
    assert_eq!(tuning(""), json!([12.5e6 * (1.0 - 1.5e-6), 11e6, "TX/RX", {"PGA": 33.0}, "external"]));
    assert_eq!(
        tuning("--rate 25M --ppm 0 --bandwidth 20M --antenna rx2 --gain 7 --clock-source internal"),
        json!([25e6, 20e6, "RX2", {"PGA": 7.0}, "internal"])
    );
}

#[test]
fn a_hackrf_gets_a_wide_filter_real_gain_steps_and_no_amplifier_unasked() {
    let tuning = receiver_tuning(&radio("hackrf"), "--gain 71 --set sample_rate=10.5M");
    assert_eq!(tuning["gains_db"], json!({"LNA": 40.0, "AMP": 0.0, "VGA": 30.0}));
    assert_eq!(
        json!([tuning["sample_rate"], tuning["bandwidth_hz"], tuning["confirmed"]]),
        json!([10.5e6, 12e6, false])
    );
    let by_element = receiver_tuning(&radio("hackrf"), "--gain lna=30,AMP=14");
    assert_eq!(by_element["gains_db"], json!({"LNA": 24.0, "AMP": 14.0, "VGA": 16.0}));
    let sent =
        Lab::new().run(&format!("tx ofdma --radio {} --freq 1G --gain 47 --frames 1", radio("hackrf")));
    assert_eq!(line(&sent, "tuning")["gains_db"], json!({"VGA": 47.0, "AMP": 0.0}));
}

#[test]
fn the_advice_and_every_example_give_each_transmitter_its_least() {
    let lab = Lab::new();
    for command in ["tx", "loopback", "bench"] {
        let help = String::from_utf8(lab.sandbox.run(&format!("{command} --help")).stdout).unwrap();
        let mut examples = help.lines().filter(|line| line.contains("tutti ") && line.contains("gain "));
        assert!(examples.all(|example| example.contains("gain min")), "{help}");
    }
    for (model, least) in [
        ("usrp", json!({"PGA": 0.0})),
        ("usrp,board=x310", json!({"PGA0": 0.0})),
        ("hackrf", json!({"VGA": 0.0, "AMP": 0.0})),
        ("limesuiteng", json!({"PAD": 0.0, "IAMP": 0.0})),
        ("bladerf", json!({"dsa": -89.75})),
        ("pluto", json!({"PGA": 0.0})),
    ] {
        let send = format!("tx ofdma --radio {} --freq 1G --frames 1", radio(model));
        assert!(lab.fail(&send).0.contains("start at `min`"));
        assert_eq!(line(&lab.run(&format!("{send} --gain min")), "tuning")["gains_db"], least);
    }
}

#[test]
fn a_digital_stage_is_filled_last_and_a_profiles_gain_is_clamped() {
    let x310 = radio("usrp,board=x310");
    assert_eq!(receiver_tuning(&x310, "")["gains_db"], json!({"ADC-digital": 0.0, "PGA0": 30.0}));
    assert_eq!(receiver_tuning(&x310, "--gain 35")["gains_db"], json!({"ADC-digital": 3.5, "PGA0": 31.5}));
    let lab = Lab::new();
    lab.sandbox.write("b200.toml", "[rx]\ngain = 60");
    let lines = lab.run(&format!("rx ofdma --radio b200.toml,{x310} --freq 1G --seconds 1e-4"));
    assert_eq!(line(&lines, "tuning")["gains_db"], json!({"ADC-digital": 6.0, "PGA0": 31.5}));
}

#[test]
fn a_hackrfs_amplifier_is_really_on() {
    let snr_db = |gain: &str| {
        let lab = Lab::new();
        lab.run(&format!("tx ofdma --radio {} --freq 1G --gain {gain} --frames 3", radio("hackrf")));
        line(&lab.receive("usrp,noise_dbfs=-40", "--freq 1G --seconds 0.03"), "summary")["users"][0]["snr_db"]
            .as_f64()
            .unwrap()
    };
    assert!((snr_db("VGA=0,AMP=14") - snr_db("14")).abs() < 1.0);
}

#[test]
fn a_gpsdo_needs_a_satellite_fix_as_either_source() {
    let lab = Lab::new();
    lab.sandbox.write("hasty.toml", "lock_seconds = 0");
    for flags in ["--clock-source gpsdo", "--time-source gpsdo --start-at 4e9"] {
        let radio = radio("usrp,gps_fix=false");
        let (error, _) =
            lab.fail(&format!("tx ofdma --radio hasty.toml,{radio} --freq 1G --gain min {flags}"));
        assert!(error.contains("no satellite fix"), "{error}");
    }
    assert_eq!(receiver_tuning(&radio("usrp"), "--clock-source gpsdo")["clock_source"], "gpsdo");
}

#[test]
fn what_a_radio_cannot_do_is_refused_with_the_cause() {
    let lab = Lab::new();
    for (command, model, flags, cause) in [
        ("tx ofdma", "usrp", "--gain 0", "--freq"),
        ("tx ofdma", "usrp", "--freq 1G", "--gain: a transmitter's gain is never assumed"),
        ("loopback", "usrp", "--freq 1G --rx-gain 0", "--tx-gain"),
        ("tx ofdma", "hackrf", "--freq 1G --gain 48", "outside the 0 to 47 dB of VGA"),
        ("tx ofdma", "bladerf", "--freq 1G --gain 0", "0 is full power"),
        ("tx ofdma", "bladerf", "--freq 1G --gain min+90", "outside the -89.75 to 0 dB of dsa"),
        ("tx ofdma", "usrp,board=x310", "--freq 1G --gain 40", "outside the 0 to 31.5 dB of PGA0"),
        (
            "loopback",
            "pluto",
            &format!("--freq 1G --tx-gain min --tx-radio {}", radio("pluto,serial=2")),
            "separate processes",
        ),
        ("tx ofdma", "rtlsdr", "--freq 1G --gain 0", "cannot transmit"),
        ("tx ofdma", "usrp", "--freq 1G --gain 0 --start-at 5", "start time had passed"),
        ("tx ofdma", "hackrf", "--freq 1G --gain 0 --start-at 4e9 --time-source external", "no time source"),
        (
            "tx ofdma",
            "usrp,reference=false",
            "--freq 1G --gain 0 --start-at 4e9 --time-source external",
            "no pulse",
        ),
        ("rx ofdma", "usrp,reference=false", "--freq 1G --clock-source external", "no lock"),
        ("rx ofdma", "usrp", "--freq 10M", "cannot tune to 10 MHz: the radio went to 70 MHz"),
        ("rx ofdma", "hackrf", "--freq 7G", "covers 1 MHz to 6 GHz"),
        ("rx ofdma", "limesdr", "--freq 5G", "cannot tune to 5 GHz: frequency out of range"),
        ("rx ofdma", "rtlsdr", "--freq 1G", "goes up to 2.4 MS/s; narrow it with --set sample_rate"),
        ("rx ofdma", "hackrf", "--freq 1G --offset 6M", "with this --offset the signal needs 22 MS/s"),
        ("rx ofdma", "usrp", "--freq 1G --rate 5M", "needs 10 MS/s"),
        ("rx ofdma", "hackrf", "--freq 1G --antenna RX2", "this radio has TX/RX"),
        ("rx ofdma", "limesdr", "--freq 1G --gain VGA=3", "this radio has TIA, LNA, PGA"),
        ("rx ofdma", "usrp", "--freq 1G --record 0", "already exists"),
        ("rx ofdma", "b210", "--freq 1G", "nothing answers"),
        ("rx ofdma", "usrp,pace=1", "--freq 1G", "pace is not an argument"),
        ("rx ofdma", "usrp,air=0", "--freq 1G", "not an air file"),
        ("loopback", "hackrf", "--freq 1G --tx-gain 0", "--tx-radio"),
        ("loopback", "hackrf", &format!("--freq 1G --tx-gain 0 --tx-radio {}", radio("hackrf")), "serial="),
        ("loopback", "usrp", "--freq 1G --tx-gain 0 --receiver genie", "genie"),
    ] {
        let (error, _) = lab.fail(&format!("{command} --radio {} {flags}", radio(model)));
        assert!(error.contains(cause), "{command} {model} {flags}: {error}");
    }
}

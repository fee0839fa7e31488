//! Whole links through each imitated radio.

use super::lab::{Lab, line, radio, unity_gain_db};
use crate::support::{of_type, total};
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::SystemTime;

fn send_files(transmitter: &str, receiver: &str, flags: &str, seconds: f64) -> (Vec<Value>, Vec<Value>) {
    let lab = Lab::new();
    let sent = lab.transmit(transmitter, &format!("{flags} {}", Lab::SEND_ALL));
    let heard = lab.receive(receiver, &format!("{flags} --seconds {seconds}"));
    lab.assert_all_arrived();
    assert_eq!(line(&sent, "radio_tx")["underflows"], 0);
    assert_eq!(line(&heard, "summary")["gaps"], 0);
    (sent, heard)
}

fn cfo_hz(lines: &[Value]) -> f64 {
    line(lines, "summary")["users"][0]["cfo_hz"].as_f64().unwrap()
}

#[test]
fn files_cross_usrps_that_coerce_the_rate() {
    let (sent, heard) =
        send_files("usrp,master_clock_rate=61.44e6", "usrp,master_clock_rate=56e6", "--freq 2.45G", 0.06);
    assert_eq!(line(&sent, "tuning")["sample_rate"], 61.44e6 / 6.0);
    // The nearest rate, 56 / 6, would be too low.
    assert_eq!(line(&heard, "tuning")["sample_rate"], 56e6 / 5.0);
}

#[test]
fn files_cross_hackrfs_that_are_40_ppm_apart() {
    let (_, heard) =
        send_files("hackrf,clock_error_ppm=20", "hackrf,clock_error_ppm=-20", "--freq 2.45G", 0.07);
    assert!((cfo_hz(&heard) - 40e-6 * 2.45e9).abs() < 100.0);
}

#[test]
fn files_cross_limesdrs_tuned_off_centre() {
    let (sent, _) = send_files("limesdr", "limesdr", "--freq 2.45G --offset -5M", 0.06);
    assert_eq!(line(&sent, "tuning")["frequency_hz"], 2.455e9);
    assert_eq!(line(&sent, "tuning")["sample_rate"], 20e6);
}

#[test]
fn a_hackrf_reaches_an_rtlsdr_with_a_narrow_signal() {
    let (sent, heard) = send_files("hackrf", "rtlsdr", "--freq 915M --set sample_rate=2M", 0.25);
    assert_eq!(line(&sent, "tuning")["sample_rate"], 8e6);
    assert_eq!(line(&heard, "tuning")["sample_rate"], 2e6);
}

#[test]
fn files_cross_the_radios_whose_drivers_report_least() {
    for model in ["limesuiteng", "bladerf", "pluto"] {
        let lab = Lab::new();
        lab.transmit(model, &format!("--freq 2.45G {}", Lab::SEND_ALL));
        let heard = lab.receive(model, "--freq 2.45G --seconds 0.06");
        lab.assert_all_arrived();
        assert_eq!(line(&heard, "radio_rx")["lost_samples"].is_null(), model == "pluto");
    }
}

#[test]
fn transmitters_come_and_go_on_a_receivers_air_each_with_its_own_crystal() {
    let lab = Lab::new();
    lab.sandbox.write("patient.toml", "stall_seconds = 60\n[rx]\nqueue_seconds = 30\ngain = 30\n[tx]\nacknowledges_bursts = true\nqueue_samples = 0");
    let link = "--freq 915M --set sample_rate=1M --radio patient.toml,driver=tutti_virtual,model=usrp,air=air,paced=receiver";
    let mut receiver = lab.command(&format!("rx ofdma {link} --out-dir got")).spawn().unwrap();
    let mut lines = BufReader::new(receiver.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().contains("tuning"));

    // One that is killed in mid-burst must not hold the air up.
    let mut killed = lab.command(&format!("tx ofdma {link} --gain 40 --user 3")).spawn().unwrap();
    assert!(lines.any(|line| line.contains(r#""crc_ok":true"#)));
    killed.kill().unwrap();
    killed.wait().unwrap();
    for (user, ppm, last_seq) in [(1, 5.0, 8), (2, -8.0, 0)] {
        let send = format!("tx ofdma {link},clock_error_ppm={ppm} --gain 40 --user {user} --send {user}");
        let mut transmitter = lab.command(&send).spawn().unwrap();
        let mut frames = lines.by_ref().map(|line| serde_json::from_str::<Value>(&line).unwrap());
        let last = frames.find(|frame| frame["user"] == user && frame["seq"] == last_seq).unwrap();
        assert!((last["cfo_hz"].as_f64().unwrap() - ppm * 915.0).abs() < 10.0, "{last}");
        assert!(transmitter.wait().unwrap().success());
    }
    assert!(Command::new("kill").arg("-INT").arg(receiver.id().to_string()).status().unwrap().success());
    assert_eq!(lines.filter(|line| line.contains("summary")).count(), 1);
    assert!(lab.has_arrived(1) && lab.has_arrived(2));
    assert!(receiver.wait().unwrap().success());
}

#[test]
fn the_stated_ppm_takes_the_offset_away_at_either_end() {
    let lab = Lab::new();
    lab.transmit("limesdr,clock_error_ppm=-70", "--freq 2.45G --ppm -70 --frames 5");
    let heard = lab.receive("hackrf,clock_error_ppm=90", "--freq 2.45G --ppm 90 --seconds 0.03");
    assert_eq!(total(&heard, "frames_ok"), 20);
    assert!(cfo_hz(&heard).abs() < 50.0);
}

#[test]
fn one_radio_plays_many_terminals() {
    let lab = Lab::new();
    lab.transmit(
        "usrp,clock_error_ppm=2",
        &format!("--freq 2.45G --impair --set channel.snr_db=25 {}", Lab::SEND_ALL),
    );
    lab.receive("limesdr", "--freq 2.45G --seconds 0.07");
    lab.assert_all_arrived();
}

#[test]
fn radios_on_one_pulse_play_a_user_each_in_the_same_frames() {
    let lab = Lab::new();
    // Unpaced air does not wait for the time to come.
    let start = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 1000;
    std::thread::scope(|scope| {
        for (user, model) in ["usrp", "usrp,master_clock_rate=61.44e6"].into_iter().enumerate() {
            let sync = format!("--clock-source external --time-source external --start-at {start}");
            let (lab, model) = (&lab, format!("{model},clock_error_ppm={user}0"));
            scope.spawn(move || {
                lab.transmit(&model, &format!("--freq 2.45G --user {user} --send {user} {sync}"))
            });
        }
    });
    let heard = lab.receive("usrp", "--freq 2.45G --seconds 0.06");
    assert!(lab.has_arrived(0) && lab.has_arrived(1));
    let first_sample = |user: u64| {
        of_type(&heard, "frame").iter().find(|frame| frame["user"] == user).unwrap()["sample"]
            .as_i64()
            .unwrap()
    };
    assert!((first_sample(0) - first_sample(1)).abs() <= 2);
}

#[test]
fn a_receiver_in_another_process_listens_until_it_is_interrupted() {
    let lab = Lab::new();
    let link = "--freq 433M --set sample_rate=1M";
    let listen = format!("rx ofdma --radio {} {link} --out-dir got --record air.sigmf-meta", radio("usrp"));
    let mut receiver = lab.command(&listen).spawn().unwrap();
    let mut lines = BufReader::new(receiver.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().contains("tuning"));

    lab.transmit("limesdr", &format!("{link} --send 1 --user 1"));
    assert!(lines.any(|line| line.contains(r#""seq":8"#)));
    assert!(Command::new("kill").arg("-INT").arg(receiver.id().to_string()).status().unwrap().success());
    assert_eq!(lines.filter(|line| line.contains("summary")).count(), 1);
    assert!(receiver.wait().unwrap().success() && lab.has_arrived(1));
    assert_eq!(total(&lab.run("rx ofdma air.sigmf-meta --set sample_rate=1M"), "frames_ok"), 9);
}

#[test]
fn a_pipe_that_runs_dry_causes_a_pause_and_breaks_no_frame() {
    let lab = Lab::new();
    let link = "--freq 433M --set sample_rate=1M";
    let send = format!("tx ofdma --radio {} {link} --gain 40 --send -", radio("usrp"));
    let mut transmitter = lab.command(&send).stdin(Stdio::piped()).spawn().unwrap();
    let (mut pipe, message) = (transmitter.stdin.take().unwrap(), lab.sandbox.read("0"));
    pipe.write_all(&message[..2000]).unwrap();
    let mut log = BufReader::new(transmitter.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(log.any(|line| line.contains("pauses go between frames")));
    pipe.write_all(&message[2000..]).unwrap();
    drop(pipe);
    let sent = crate::support::json_lines(&transmitter.wait_with_output().unwrap().stdout);

    let seconds = line(&sent, "sent")["samples"].as_f64().unwrap() / 1e6 + 0.05;
    lab.sandbox.write("patient.toml", "[rx]\nqueue_seconds = 30\ngain = 30");
    lab.run(&format!(
        "rx ofdma --radio patient.toml,{} {link} --seconds {seconds} --out-dir got",
        radio("usrp")
    ));
    assert!(lab.has_arrived(0));
}

#[test]
fn loopback_runs_on_one_full_duplex_radio_or_on_two() {
    let two = format!("{} --tx-radio {} --tx-gain 20", radio("hackrf"), radio("hackrf,serial=2"));
    let one = |model| format!("{} --tx-gain {}", radio(model), unity_gain_db(model));
    for radios in [one("usrp"), one("limesdr"), one("limesuiteng"), two] {
        let lines = Lab::new()
            .run(&format!("loopback --freq 2.45G --frames 10 --set sample_rate=2M --radio {radios}"));
        let counts = ["frames_sent", "frames_ok", "bit_errors"].map(|field| total(&lines, field));
        assert_eq!(counts, [40, 40, 0], "{radios}");
    }
}

#[test]
fn loopback_counts_the_errors_of_a_weak_signal() {
    let lines =
        Lab::new().run(&format!("loopback --freq 2.45G --frames 10 --radio {} --tx-gain 6", radio("usrp")));
    assert!(total(&lines, "bit_errors") > 0 && total(&lines, "frames_lost") > 0);
}

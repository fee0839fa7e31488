//! Radios that lose samples, pause, stall or disappear.

use super::lab::{Lab, assert_no_packet_comes_twice, line, radio, unity_gain_db};
use crate::support::{of_type, total};
use serde_json::{Value, json};

const MODELS: [&str; 3] = ["usrp", "hackrf", "limesdr"];
const FRAMES: u64 = 20;
const USERS: u64 = 4;

fn lab_with_burst(model: &str) -> Lab {
    let lab = Lab::new();
    lab.transmit(model, &format!("--freq 2.45G --frames {FRAMES}"));
    lab
}

fn assert_replay_gives_the_same(lab: &Lab, live: &[Value]) {
    let replayed = lab.run("rx ofdma air.sigmf-meta");
    assert_eq!(of_type(&replayed, "frame"), of_type(live, "frame"));
    for field in ["samples", "gaps", "lost_samples"] {
        assert_eq!(line(&replayed, "summary")[field], line(live, "summary")[field], "{field}");
    }
}

#[test]
fn lost_samples_are_counted_and_recorded_and_cost_only_the_frames_that_they_touch() {
    // Overflows, timestamp jumps and known lost samples: each driver tells something else.
    for (model, told) in MODELS.into_iter().zip([[1, 0, 15000], [1, 0, 0], [0, 1, 15000]]) {
        let lab = lab_with_burst(model);
        let faulty = format!("{model},overflow_at=300000,lost_samples=15000");
        let heard = lab.receive(&faulty, "--freq 2.45G --seconds 0.07 --record air.sigmf-meta");
        let (counts, summary) = (line(&heard, "radio_rx"), line(&heard, "summary"));
        assert_eq!(
            json!([counts["overflows"], counts["timestamp_jumps"], summary["lost_samples"]]),
            json!(told)
        );
        assert_eq!(summary["gaps"], 1, "{model}");
        let lost_packets = USERS * FRAMES - total(&heard, "frames_ok");
        assert!((1..=2 * USERS).contains(&lost_packets), "{model}: {lost_packets}");
        assert_replay_gives_the_same(&lab, &heard);
    }
}

#[test]
fn timeouts_in_either_direction_lose_nothing() {
    for model in MODELS {
        let (lab, slow) = (Lab::new(), format!("{model},timeout_at=200000"));
        lab.transmit(&slow, &format!("--freq 2.45G {}", Lab::SEND_ALL));
        assert_eq!(line(&lab.receive(&slow, "--freq 2.45G --seconds 0.07"), "summary")["gaps"], 0);
        lab.assert_all_arrived();
    }
}

#[test]
fn a_receiver_that_stalls_or_is_unplugged_ends_with_an_error_and_whole_files() {
    let faults = [
        ("usrp,remove_at", "NO_DEVICE"),
        ("hackrf,remove_at", "no samples"),
        ("limesdr,stall_at", "no samples"),
    ];
    std::thread::scope(|scope| {
        for (fault, cause) in faults {
            scope.spawn(move || {
                let lab = Lab::new();
                lab.transmit("usrp", &format!("--freq 2.45G {}", Lab::SEND_ALL));
                let radio = radio(&format!("{fault}=300000"));
                let (error, heard) = lab.fail(&format!(
                    "rx ofdma --radio {radio} --freq 2.45G --out-dir got --record air.sigmf-meta"
                ));
                assert!(error.contains(cause) && error.contains("unplugged"), "{error}");
                assert!(lab.has_arrived(1) && !lab.has_arrived(0));
                assert_eq!(line(&heard, "missing")["user"], 0);
                assert_replay_gives_the_same(&lab, &heard);
            });
        }
    });
}

#[test]
fn a_transmitter_that_is_unplugged_ends_with_an_error() {
    let lab = Lab::new();
    for (model, cause) in [("usrp", "NO_DEVICE"), ("hackrf", "nothing was sent"), ("pluto", "answered 3")] {
        let radio = radio(&format!("{model},remove_at=200000"));
        let (error, _) = lab.fail(&format!("tx ofdma --radio {radio} --freq 2.45G --gain 0 --frames 30"));
        assert!(error.contains(cause) && error.contains("unplugged"), "{error}");
    }
    let radios = format!("--radio {} --tx-radio {}", radio("limesdr"), radio("usrp,remove_at=100000"));
    let (error, _) = Lab::new().fail(&format!("loopback {radios} --freq 2.45G --tx-gain 40 --frames 30"));
    assert!(error.contains("transmitting failed"), "{error}");
}

#[test]
fn an_underflow_is_counted_or_shown_as_unknown_and_the_burst_goes_on() {
    // A LimeSDR misses one so short, and the last three report none.
    let models = ["usrp", "hackrf", "limesdr", "limesuiteng", "bladerf", "pluto"];
    let counts = [Some(1), Some(1), Some(0), None, None, None];
    let reports = ["all", "all", "long", "none", "none", "none"];
    for ((model, count), reports) in models.into_iter().zip(counts).zip(reports) {
        let lab = Lab::new();
        let sent =
            lab.transmit(&format!("{model},underflow_at=280000"), &format!("--freq 2.45G --frames {FRAMES}"));
        let counts = line(&sent, "radio_tx");
        assert_eq!(
            json!([counts["underflows"], counts["reports_underflows"]]),
            json!([count, reports]),
            "{model}"
        );
        let heard = lab.receive("usrp", "--freq 2.45G --seconds 0.07");
        assert!(total(&heard, "frames_ok") >= USERS * (FRAMES - 1), "{model}");
    }
}

#[test]
fn a_status_that_is_stuck_or_missing_is_found_out_whatever_the_profile_says() {
    for model in ["limesuiteng", "pluto"] {
        let lab = Lab::new();
        lab.sandbox.write("trusting.toml", "[tx]\nreports_underflows = 'all'\nqueue_samples = 0");
        let sent = lab
            .run(&format!("tx ofdma --radio trusting.toml,{} --freq 1G --gain min --frames 2", radio(model)));
        assert!(line(&sent, "radio_tx")["underflows"].is_null(), "{model}");
    }
}

#[test]
fn a_stale_transfer_leaves_a_gap_and_no_old_packet() {
    let lab = lab_with_burst("usrp");
    let heard = lab.receive("hackrf,stale_at=260000", "--freq 2.45G --seconds 0.05");
    let counts = line(&heard, "radio_rx");
    assert_eq!(json!([counts["stale_transfers"], counts["lost_samples"]]), json!([1, null]));
    assert_eq!(line(&heard, "summary")["gaps"], 1);
    assert_no_packet_comes_twice(&heard);
}

/// Without this, the tests above could pass against a virtual radio that forgives everything.
#[test]
fn the_virtual_radio_punishes_what_the_profiles_guard_against() {
    for model in ["hackrf", "limesdr", "limesuiteng"] {
        let lab = Lab::new();
        lab.sandbox.write("hasty.toml", "[tx]\nqueue_samples = 0");
        let (radio, gain_db) = (radio(model), unity_gain_db(model));
        lab.run(&format!("tx ofdma --radio hasty.toml,{radio} --freq 2.45G --gain {gain_db} --frames 5"));
        assert_eq!(total(&lab.receive("usrp", "--freq 2.45G --seconds 0.03"), "frames_ok"), 0, "{model}");
    }
    let lab = lab_with_burst("usrp");
    for (model, mistake) in [("limesdr", "--antenna LNAL"), ("hackrf", "--bandwidth 3.5M")] {
        let heard = lab.receive(model, &format!("--freq 2.45G --seconds 0.02 {mistake}"));
        assert_eq!(total(&heard, "frames_ok"), 0, "{mistake}");
    }
}

#[test]
fn after_an_overload_the_next_whole_frame_decodes() {
    let paced = "--radio driver=tutti_virtual,model=usrp --freq 433M --tx-gain 40";
    let lines = Lab::new().run(&format!("bench ofdma {paced} --set sample_rate=1M --seconds 0.2"));
    let overload = &line(&lines, "radio_bench")["overload"];
    assert!(overload["lost_samples"].as_u64().unwrap() > 0);
    assert_eq!(overload["next_frame_decoded"], true);
}

//! The loop in one process, against the simulator's truth.

use crate::support::{Sandbox, of_type};
use serde_json::Value;

const NARROW: &str = "--set sample_rate=2M --set channel.carrier_hz=915M";

fn bench(flags: &str) -> Value {
    Sandbox::new().json(&format!("bench {flags} --steer {NARROW}")).remove(0)
}

fn assert_steered(result: &Value) {
    let number = |field: &str| result[field].as_f64().unwrap_or_else(|| panic!("no {field} in {result}"));
    assert!(number("join_seconds") < 10.0, "{result}");
    assert!(number("timing_rms_samples") < 0.05 && number("offset_rms_hz") < 50.0, "{result}");
    let tries = |field: &str| ["sent", "delivered"].map(|count| result[field][count].as_u64().unwrap());
    let [sent, delivered] = tries("first_tries_while_joining");
    assert!(sent > 20 && delivered == sent, "{result}");
    let [sent, delivered] = tries("first_tries");
    assert!(sent > 50 && 100 * delivered >= 99 * sent, "{result}");
    assert_eq!((number("wrong_bytes"), number("files_false")), (0.0, 0.0));
}

#[test]
fn ofdma_terminals_join_and_are_back_within_a_second_of_an_underflow_or_a_gap() {
    let result = bench("ofdma --seconds 4.5");
    assert_steered(&result);
    let recoveries = result["recoveries"].as_array().unwrap();
    assert_eq!(recoveries.len(), 3);
    assert!(recoveries.iter().all(|recovery| recovery["worst_seconds"].as_f64().unwrap() < 1.0), "{result}");
    assert_eq!(result["files_whole"], 4);
}

#[test]
fn files_stay_true_through_every_fault_and_each_outage_is_charged_to_its_own() {
    let result = bench("ofdma --set users=2 --seconds 24");
    assert_steered(&result);
    let of_fault = |fault: &str| {
        result["recoveries"].as_array().unwrap().iter().find(|recovery| recovery["fault"] == fault).unwrap()
    };
    let worst_seconds = |fault: &str| of_fault(fault)["worst_seconds"].as_f64().unwrap();
    // Terminals take a second to miss their base station, and are then ranged again.
    assert!((1.0..10.0).contains(&worst_seconds("restart")), "{result}");
    // The second underflow follows the restart.
    assert!(of_fault("underflow")["count"] != 1 && worst_seconds("underflow") < 1.0, "{result}");
    assert_eq!(result["files_given_up"], of_fault("kill")["count"]);
}

#[test]
fn ofcdm_terminals_pre_equalise_with_the_channel_that_is_fed_back() {
    // At this rate these paths are as long, in samples, as EVA's are at the preset's.
    let paths = "--set channel.profile=tdl-c --set channel.delay_spread_ns=1500";
    assert_steered(&bench(&format!("ofcdm --set users=4 {paths} --seconds 1 --no-faults")));
}

#[test]
fn idma_terminals_are_steered() {
    assert_steered(&bench("idma --set users=2 --seconds 1.5 --no-faults"));
}

#[test]
fn a_steered_loopback_tells_each_crystal_lowers_the_strong_and_is_the_same_each_time() {
    let terminals = "--set users=2 --set channel.profile=flat --set channel.user_crystal_ppm=[-18,11] --set channel.user_power_db=[20,0]";
    let run = || {
        let lines =
            Sandbox::new().json(&format!("loopback oqam-async --steer --frames 30 {NARROW} {terminals}"));
        let summary = of_type(&lines, "summary")[0];
        (summary["terminals"].clone(), summary["users"].clone())
    };
    let (terminals, users) = run();
    for (user, (ppm, gain_db)) in [(-18.0, -11.0), (11.0, 0.0)].into_iter().enumerate() {
        let terminal = &terminals[user];
        assert_eq!(terminal["state"], "tracking");
        assert!((terminal["crystal_ppm"].as_f64().unwrap() - ppm).abs() < 0.3, "{terminal}");
        assert!((terminal["gain_db"].as_f64().unwrap() - gain_db).abs() < 3.0, "{terminal}");
        assert!(users[user]["frames_ok"].as_u64().unwrap() >= 25, "{users}");
    }
    assert_eq!(run(), (terminals, users));
}

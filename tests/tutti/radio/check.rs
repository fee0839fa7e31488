//! `tutti radios --check`.

use super::lab::{Lab, line, radio};
use serde_json::{Value, json};

fn check(lab: &Lab, model: &str, flags: &str) -> Value {
    line(&lab.run(&format!("radios --check {} {flags}", radio(model))), "radio_check").clone()
}

#[test]
fn it_tells_what_each_drivers_timestamps_and_counts_are_worth() {
    for (model, seconds, told) in [
        ("usrp,overflow_at=50000", 0.02, json!(["trusted", 1, 10_000])),
        ("hackrf", 0.02, json!(["absent", 0, 0])),
        ("rtlsdr", 0.2, json!(["untrusted", 0, 0])),
        ("rtlsdr,ticks_per_sample=1", 0.2, json!(["trusted", 0, 0])),
        ("pluto", 0.02, json!(["absent", null, null])),
    ] {
        let found = check(&Lab::new(), model, &format!("--seconds {seconds}"));
        let losses = &found["losses"];
        assert_eq!(
            json!([losses["timestamps"], losses["overflows"], losses["lost_samples"]]),
            told,
            "{model}"
        );
        assert_eq!(json!([found["driver"], found["driver_version"]]), json!(["tutti_virtual", "2"]));
    }
}

#[test]
fn it_measures_noise_dc_and_clipping() {
    let quiet = check(&Lab::new(), "hackrf,noise_dbfs=-30", "--seconds 0.02");
    assert!((quiet["power_dbfs"].as_f64().unwrap() + 30.0).abs() < 0.2);
    // 0.06 on both axes.
    assert!((quiet["dc_dbfs"].as_f64().unwrap() + 21.43).abs() < 0.1);
    assert_eq!(json!([quiet["clipped_share"], quiet["spurs"]]), json!([0.0, []]));

    // Each axis has a deviation of 0.707, and passes 0.99 with a probability of 0.161.
    let loud = check(&Lab::new(), "usrp,noise_dbfs=0", "--seconds 0.02");
    assert!((loud["clipped_share"].as_f64().unwrap() - (1.0 - 0.839 * 0.839)).abs() < 0.01);
    assert!(loud["problems"].to_string().contains("lower --gain"));
}

#[test]
fn a_radio_that_fails_still_gives_its_report() {
    let (error, lines) = Lab::new().fail(&format!("radios --check {}", radio("usrp,remove_at=20000")));
    assert!(error.contains("unplugged"));
    assert!(line(&lines, "radio_check")["failure"].as_str().unwrap().contains("NO_DEVICE"));
}

//! `tutti sweep` and `tutti results`.

use crate::support::{Sandbox, crossing_db, curve, of_type};
use serde_json::Value;

const NO_OFFSETS: &str = "sweep ofdma-paper --receivers genie --set channel.cfo_max_subcarriers=0";
const AWGN: &str = "--set channel.profile=flat --set channel.fading=none";

fn assert_close(lines: &[Value], field: &str, expected: f64, tolerance: f64) {
    let value = curve(lines, "genie", field)[0];
    assert!((value / expected - 1.0).abs() < tolerance, "{field} is {value}, not {expected}");
}

/// The expected values are from the textbook formulas; the tolerances are about four standard errors.
#[test]
fn error_rates_follow_theory() {
    let cases = [
        (format!("--ebn0 4 {AWGN}"), "ber_awgn", 1.2501e-2, 0.04),
        (format!("--ebn0 4 {AWGN} --set link.modulation=bpsk"), "ber_awgn", 1.2501e-2, 0.05),
        (format!("--ebn0 8 {AWGN} --set link.modulation=16qam"), "ber_awgn", 9.2472e-3, 0.04),
        (format!("--ebn0 12 {AWGN} --set link.modulation=64qam"), "ber_awgn", 9.7240e-3, 0.04),
        ("--ebn0 10".to_owned(), "ber_rayleigh", 2.3269e-2, 0.04),
    ];
    for (arguments, theory, expected, tolerance) in cases {
        let lines = Sandbox::new().json(&format!("{NO_OFFSETS} --frames 1000 {arguments}"));
        assert_close(&lines, theory, expected, 1e-3);
        assert_close(&lines, "ber", expected, tolerance);
    }
}

#[test]
fn the_crossing_is_where_theory_puts_it_and_no_errors_give_a_bound() {
    let lines = Sandbox::new().json(&format!("{NO_OFFSETS} {AWGN} --ebn0 4,4.5,5,20 --frames 500"));
    assert!((crossing_db(&lines, "genie") - 4.32).abs() < 0.08);
    let clean = of_type(&lines, "point")[3];
    assert_eq!(
        (&clean["bit_errors"], &clean["frames"], &clean["ber_low"]),
        (&0.into(), &500.into(), &0.0.into())
    );
    assert!((clean["ber_high"].as_f64().unwrap() - 0.5 * 3.69 / 500.0).abs() < 1e-4);
}

#[test]
fn counts_depend_on_the_seed_and_not_on_the_workers() {
    let sandbox = Sandbox::new();
    for sweep in [
        "sweep ofdma-paper --ebn0 26 --errors 60 --receivers genie,genie-paper",
        "sweep ofdma --ebn0 6 --frames 20",
    ] {
        let alone = sandbox.json(&format!("{sweep} --workers 1"));
        assert_eq!(sandbox.json(&format!("{sweep} --workers 5")), alone);
        assert_ne!(
            of_type(&sandbox.json(&format!("{sweep} --seed 2")), "point")[0]["ber"],
            of_type(&alone, "point")[0]["ber"]
        );
    }
}

#[test]
fn a_point_stops_on_enough_errors() {
    let lines = Sandbox::new().json(&format!("{NO_OFFSETS} --ebn0 30 --errors 80"));
    let point = of_type(&lines, "point")[0];
    assert_eq!((&point["stop"], &point["frame_errors"]), (&"errors".into(), &80.into()));
}

#[test]
fn any_numeric_key_can_be_swept() {
    let lines = Sandbox::new().json("sweep ofdma-paper --ebn0 10 --vary users=2,4,8 --frames 20");
    assert_eq!(curve(&lines, "best", "value"), [2.0, 4.0, 8.0]);
    assert_eq!(curve(&lines, "best", "packets"), [40.0, 80.0, 160.0]);
}

#[test]
fn a_resumed_sweep_equals_one_run_in_a_piece() {
    let sandbox = Sandbox::new();
    sandbox.run("sweep ofdma-paper --ebn0 6 --frames 37 --out run.jsonl");
    let longer = "sweep ofdma-paper --ebn0 6:4:10 --frames 90";
    assert!(sandbox.refusal(&format!("{longer} --out run.jsonl")).contains("--resume"));
    assert!(
        sandbox.refusal(&format!("{longer} --out run.jsonl --resume --seed 2")).contains("another --seed")
    );
    sandbox.run(&format!("{longer} --out run.jsonl --resume"));
    assert_eq!(sandbox.json("results run.jsonl"), sandbox.json(longer));
}

#[cfg(unix)]
#[test]
fn an_interrupted_sweep_keeps_what_it_measured() {
    let sandbox = Sandbox::new();
    // The first point ends on its errors, and the second has none.
    let sweep = format!("{NO_OFFSETS} {AWGN} --ebn0 0,30 --errors 10 --out run.jsonl");
    let (status, lines) = sandbox.interrupt(&format!("{sweep} --frames 1G --json"), "point");
    assert_eq!(status, Some(130));
    assert_eq!(of_type(&sandbox.json("results run.jsonl"), "point"), of_type(&lines, "point"));
    let frames = curve(&lines, "genie", "frames").get(1).unwrap_or(&0.0) + 250.0;
    let resumed = sandbox.json(&format!("{sweep} --frames {frames} --resume"));
    assert_eq!(resumed, sandbox.json(&format!("{sweep} --frames {frames} --force")));
}

#[test]
fn the_plot_and_the_csv_hold_every_curve() {
    let sandbox = Sandbox::new();
    let lines = sandbox.json(
        "sweep ofdma-paper --ebn0 0:5:10 --frames 20 --receivers best,genie --plot ber.svg --csv ber.csv",
    );
    let (svg, csv) = (
        String::from_utf8(sandbox.read("ber.svg")).unwrap(),
        String::from_utf8(sandbox.read("ber.csv")).unwrap(),
    );
    assert_eq!(svg.matches("<polyline").count(), 3);
    assert!([">best<", ">genie<", ">Rayleigh theory<", "\"seed\":1"].iter().all(|text| svg.contains(text)));
    let rows: Vec<Vec<&str>> = csv.lines().map(|row| row.split(',').collect()).collect();
    let column = rows[0].iter().position(|&name| name == "ber").unwrap();
    let bers = rows.iter().filter(|row| row[0] == "best").map(|row| row[column].parse::<f64>().unwrap());
    assert_eq!(bers.collect::<Vec<_>>(), curve(&lines, "best", "ber"));
    assert!(sandbox.refusal("sweep ofdma-paper --ebn0 0 --plot ber.svg").contains("--force"));
}

#[test]
fn several_sweeps_share_a_plot_of_the_ebn0_that_they_need() {
    let sandbox = Sandbox::new();
    let sweep = format!("{NO_OFFSETS} {AWGN} --ebn0 0:2:8 --frames 40");
    sandbox.run(&format!("{sweep} --vary users=2,4 --out one.jsonl"));
    sandbox.run(&format!("{sweep} --vary users=1,8 --out other.jsonl"));
    sandbox.run(&format!("{sweep} --out plain.jsonl"));
    sandbox.run("results one.jsonl other.jsonl --metric ebn0 --plot load.svg");
    let svg = String::from_utf8(sandbox.read("load.svg")).unwrap();
    // Uncoded QPSK needs 4.3 dB at any load.
    assert!(
        [">genie, one<", ">genie, other<", ">users<", ">4.3"].iter().all(|text| svg.contains(text)),
        "{svg}"
    );
    assert!(sandbox.refusal("results plain.jsonl --metric ebn0 --plot no.svg").contains("--vary"));
    assert!(sandbox.refusal("results one.jsonl other.jsonl --csv no.csv").contains("--csv"));
}

#[test]
fn bad_plans_are_refused_before_any_work() {
    let cases = [
        ("--ebn0 0:0:5", "--ebn0"),
        ("--ebn0 0 --receivers best,nobody", "nobody"),
        ("--ebn0 0 --vary users=2,99", "users"),
        ("--ebn0 0 --vary channel.speed=1,2", "channel.speed"),
        ("--ebn0 0 --plot a.png", ".svg"),
        ("--ebn0 0 --csv no/such/folder.csv", "folder.csv"),
        ("--ebn0 0 --csv same --out same", "two purposes"),
    ];
    for (arguments, cause) in cases {
        assert!(
            Sandbox::new().refusal(&format!("sweep ofdma-paper --frames 1G {arguments}")).contains(cause),
            "{arguments}"
        );
    }
}

/// On this one machine, over shared memory and the loopback interface.
#[cfg(feature = "mpi")]
#[test]
fn two_ranks_give_the_counts_of_one() {
    let (sandbox, sweep) =
        (Sandbox::new(), "sweep ofdma-paper --ebn0 8,26 --errors 70 --receivers best,genie --workers 1");
    let local = "-n 2 --host localhost:2 --oversubscribe --allow-run-as-root --mca plm isolated --mca pml ob1
        --mca btl self,vader --mca oob_tcp_if_include lo";
    let mut mpirun = std::process::Command::new("mpirun");
    mpirun
        .args(local.split_whitespace())
        .arg(env!("CARGO_BIN_EXE_tutti"))
        .args(sweep.split_whitespace())
        .arg("--json");
    let output = mpirun.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(crate::support::json_lines(&output.stdout), sandbox.json(sweep));
}

//! Sweeps over text, and what their plots and CSV files make of a user's own data.

use crate::support::{Sandbox, curve, of_type};

const STORED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/sweeps/v2/run.jsonl");

fn text(sandbox: &Sandbox, name: &str) -> String {
    String::from_utf8(sandbox.read(name)).unwrap()
}

/// The colour of the curve whose legend says `label`.
fn colour<'a>(svg: &'a str, label: &str) -> &'a str {
    let before =
        svg.split_once(&format!(">{label}</text>")).unwrap_or_else(|| panic!("no {label} in {svg}")).0;
    &before.rsplit_once(r#"<g fill="none" stroke=""#).unwrap().1[..7]
}

#[test]
fn each_text_of_a_varied_key_is_measured_as_if_it_were_set() {
    let sandbox = Sandbox::new();
    let sweep = "sweep ofdma --ebn0 3 --frames 2";
    let varied = sandbox.json(&format!("{sweep} --vary receivers.best.detector=soft,successive"));
    let set = ["soft", "successive"].map(|detector| {
        curve(
            &sandbox.json(&format!("{sweep} --set receivers.best.detector={detector}")),
            "best",
            "bit_errors",
        )[0]
    });
    assert_eq!(curve(&varied, "best", "bit_errors"), set);
    assert_ne!(set[0], set[1]);
    assert_eq!(of_type(&varied, "point")[1]["value"], "successive");
    assert!(
        sandbox.refusal(&format!("{sweep} --vary link.code=none,turbo")).contains(r#""turbo" is not one of"#)
    );
}

#[test]
fn sweep_results_of_version_2_open_whole() {
    let sandbox = Sandbox::new();
    sandbox.write("run.jsonl", std::fs::read(STORED).unwrap());
    let kept = crate::support::json_lines(&sandbox.read("run.jsonl"));
    let read = sandbox.json("results run.jsonl");
    assert!(kept.len() == 5 && read.len() >= 5 && kept[0]["format_version"] == 2);
    for (kept, read) in kept.iter().zip(read) {
        assert!(kept.as_object().unwrap().iter().all(|(field, value)| read[field] == *value), "{read}");
    }
}

#[test]
fn receivers_keep_their_colours_beside_a_curve_of_the_user_s() {
    let sandbox = Sandbox::new();
    sandbox.write("a<b.csv", "\u{feff}ebn0_db;ber\r\n2;0,1\r\n4;0,01\r\n");
    sandbox.run("sweep ofdma --ebn0 2,4 --frames 1 --receivers best,genie --plot one.svg");
    sandbox.run("sweep ofdma --ebn0 2,4 --frames 1 --receivers genie --plot two.svg --curve a<b.csv");
    let [one, two] = ["one.svg", "two.svg"].map(|name| text(&sandbox, name));
    assert_eq!(colour(&one, "genie"), colour(&two, "genie"));
    assert!(["best", "genie"].iter().all(|receiver| colour(&one, receiver) != colour(&two, "a&lt;b")));

    // Before any frame is measured.
    sandbox.write("bad.csv", "2,0.1\n4,none\n");
    assert!(
        sandbox.refusal("sweep ofdma --ebn0 2 --frames 1G --plot x.svg --curve bad.csv").contains("line 2")
    );
    assert!(
        sandbox
            .refusal("sweep ofdma --ebn0 2 --plot x.svg --curve a<b.csv --csv a<b.csv --force")
            .contains("a<b.csv")
    );
}

#[test]
fn names_that_look_like_formulas_stay_text_in_csv() {
    let sandbox = Sandbox::new();
    sandbox.write("=1+1,x.toml", "waveform = \"ofdma\"\n[receivers.\"+a\"]\n");
    sandbox.run("sweep =1+1,x.toml --ebn0 -1 --frames 1 --receivers +a --csv out.csv");
    let csv = text(&sandbox, "out.csv");
    let row = csv.lines().nth(1).unwrap();
    assert!(row.starts_with("'+a,-1") && row.contains(r#","'=1+1,x.toml","#), "{row}");
}

#[cfg(unix)]
#[test]
fn a_sweep_under_nohup_outlives_the_login() {
    use std::io::{BufRead, BufReader};
    use std::process::{Command, Stdio};
    let sweep = "sweep ofdma --ebn0 4 --frames 100 --workers 1 --json".split(' ');
    let mut nohup = Command::new("nohup");
    let mut child =
        nohup.arg(env!("CARGO_BIN_EXE_tutti")).args(sweep).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    lines.next().unwrap();
    assert!(
        Command::new("sh").args(["-c", &format!("kill -HUP {}", child.id())]).status().unwrap().success()
    );
    let point: serde_json::Value = serde_json::from_str(&lines.next().unwrap()).unwrap();
    assert!(child.wait().unwrap().success() && point["frames"] == 100, "{point}");
}

//! Chains of stages: named in files, registered by a program, and connected by hand.

use crate::support::{Sandbox, total};
use futuresdr::prelude::*;
use serde_json::{Value, json};
use std::sync::mpsc;
use tutti::blocks::{SinkBlock, SourceBlock, StageBlock, ToBuffers, ToSamples};
use tutti::stage::{Decoding, Keys, SoftBits, Stage};
use tutti::{Reception, ofcdm, ofdma};

fn stages(arguments: &str) -> Value {
    Sandbox::new().json(&format!("show {arguments}")).remove(0)["stages"].take()
}

fn run(graph: Flowgraph) -> Flowgraph {
    futuresdr::runtime::config::set("ctrlport_enable", false);
    Runtime::new().run(graph).unwrap()
}

fn receive(link: &tutti::Flowgraph, air: &[Complex32]) -> Vec<Reception> {
    let mut receiver = link.receiver("best").unwrap();
    [receiver.process(air), receiver.finish()].concat()
}

#[test]
fn the_paper_chains_name_the_papers_boxes() {
    let boxes: [(&str, &[&str]); 4] = [
        ("ofdma", &["prefix", "h-infinity"]),
        ("idma", &["prefix", "spkf", "fft", "ese"]),
        ("oqam", &["polyphase", "mmse"]),
        ("ofcdm", &["prefix", "fft", "nlms"]),
    ];
    for (waveform, words) in boxes {
        for preset in [waveform.to_owned(), format!("{waveform}-paper")] {
            let chain = stages(&preset)["paper"].to_string();
            assert!(words.iter().all(|word| chain.contains(word)), "{preset}: {chain}");
        }
    }
}

#[test]
fn every_preset_spells_out_the_chains_that_its_keys_choose() {
    let sandbox = Sandbox::new();
    for preset in sandbox.json("list") {
        let name = preset["name"].as_str().unwrap();
        let shown = sandbox.run(&format!("show {name}")).stdout;
        let mut file: toml::Table = toml::from_slice(&shown).unwrap();
        let mut spelt = json!({});
        for (receiver, keys) in file["receivers"].as_table_mut().unwrap() {
            spelt[receiver] = json!(keys.as_table_mut().unwrap().remove("stages"));
        }
        sandbox.write("bare.toml", file.to_string());
        assert_eq!(sandbox.json("show bare.toml")[0]["stages"], spelt, "{name}");

        sandbox.write("copy.toml", &shown);
        assert_eq!(sandbox.run("show copy.toml").stdout, shown, "{name}");
    }
}

#[test]
fn keys_still_choose_the_stages_of_a_preset() {
    assert_eq!(
        stages("ofdma --set receivers.best.cfo=ekf --set receivers.best.retries=0")["best"],
        json!(["acquisition", "prefix-removal", "ekf+fft+soft-detection", "decoding"])
    );
}

#[test]
fn a_list_of_stages_runs_what_it_names() {
    let sandbox = Sandbox::new();
    let packets = |settings: &str| {
        let mut lines = sandbox.json(&format!("loopback idma --frames 2 --set channel.snr_db=0 {settings}"));
        assert!(total(&lines, "frames_ok") > 0);
        lines.retain(|line| line["type"] == "frame");
        lines
    };
    let listed = r#"--set receivers.best.stages=["acquisition","prefix-removal","spkf","fft","ese+despreading","decoding"]"#;
    let by_keys = packets("--set receivers.best.estimator=cdkf --set receivers.best.detector=ese");
    assert_eq!(packets(listed), by_keys);
    assert_ne!(packets(""), by_keys);

    let log = sandbox.run(&format!("show idma {listed} --set receivers.best.estimator=ukf")).stderr;
    assert!(String::from_utf8_lossy(&log).contains("receivers.best.estimator has no effect"));
}

#[test]
fn an_order_that_cannot_work_is_refused_with_what_is_needed_and_given() {
    let cases = [
        (
            r#"["prefix-removal"]"#,
            "prefix-removal needs acquired users, but gets frame samples from frame sync",
        ),
        (
            r#"["acquisition","decoding"]"#,
            "decoding needs soft bits, but gets acquired users from acquisition",
        ),
        (r#"["acquisition","prefix-removal"]"#, "needs to end in packets, but gets symbol windows"),
        ("[]", "needs to end in packets, but gets frame samples"),
        (r#"["acquisition","nlms"]"#, r#""nlms" is not one of acquisition, prefix-removal"#),
        ("[1]", "is not a list of texts"),
    ];
    for (list, cause) in cases {
        let message = Sandbox::new().refusal(&format!("show ofdma --set receivers.best.stages={list}"));
        assert!(message.contains("receivers.best.stages") && message.contains(cause), "{message}");
    }
}

/// Detects nothing.
struct Deaf;

impl Stage for Deaf {
    type Input = ofdma::Windows;
    type Output = SoftBits<ofdma::Windows>;

    fn process(&mut self, windows: ofdma::Windows) -> Self::Output {
        SoftBits::new(windows)
    }
}

#[test]
fn a_registered_stage_has_its_own_keys_and_its_own_waveform() {
    let new = |_: &ofdma::Design, keys: &mut Keys| keys.count("depth", 1..=3, 1).map(|_| Deaf);
    tutti::stage::register("deaf", new).unwrap();
    assert!(tutti::stage::register("not a word", new).is_err());
    let chain = r#"receivers.best.stages=["acquisition","prefix-removal","deaf","decoding"]"#;
    let load = |preset, key| tutti::Flowgraph::load_with(preset, &[chain, key]);

    let link = load("ofdma", "receivers.best.depth=2").unwrap();
    let heard = receive(&link, &link.simulate(&["a", "b"], 1).unwrap());
    assert_eq!(heard.iter().map(|one| (one.user, one.seq)).collect::<Vec<_>>(), [(0, None), (1, None)]);

    let refusal = |preset, key| load(preset, key).unwrap_err().to_string();
    assert_eq!(refusal("ofdma", "receivers.best.depth=4"), "receivers.best.depth: 4 is outside 1 to 3");
    assert!(refusal("idma", "users=4").contains(r#""deaf" is not one of"#));
}

#[test]
fn blocks_wired_by_hand_hear_what_the_library_s_receiver_hears() -> Result<()> {
    let (sandbox, link) = (Sandbox::new(), tutti::Flowgraph::load("ofcdm")?);
    let air = link.simulate(&[[7; 900]; 3], 1)?;
    let path = sandbox.path("air.sigmf-meta");

    let source = SourceBlock::samples(air.clone(), link.sample_rate());
    let (to_samples, to_buffers) = (ToSamples::default(), ToBuffers::default());
    let sink = SinkBlock::recording(&path, link.sample_rate())?;
    let mut graph = Flowgraph::new();
    connect!(graph, source > to_samples > to_buffers > sink);
    run(graph);

    let design: ofcdm::Design = link.design_of("best")?;
    assert!(link.design_of::<ofdma::Design>("best").is_err());
    let (sender, heard) = mpsc::channel();
    let source = SourceBlock::recording(&path, 1.0)?;
    let front_end = link.front_end_block(source.sample_rate())?;
    let sync = link.sync_block("best")?;
    let acquisition = StageBlock::new(ofcdm::Acquisition::new(&design));
    let prefix = StageBlock::new(ofcdm::PrefixRemoval::new(&design));
    let fft = StageBlock::new(ofcdm::Transform::new(&design));
    let alignment = StageBlock::new(ofcdm::Alignment::new(&design));
    let detection = StageBlock::new(ofcdm::Cancellation::new(&design));
    let decoding = StageBlock::new(Decoding::new(&design));
    let packets = link.packet_block(move |reception| sender.send(reception).unwrap());
    let mut graph = Flowgraph::new();
    connect!(graph, source > front_end > sync > acquisition > prefix > fft > alignment > detection > decoding > packets);
    run(graph);

    let heard: Vec<_> = heard.try_iter().collect();
    assert!(heard.len() > 3 && heard.iter().all(Reception::crc_ok));
    assert_eq!(heard, receive(&link, &air));
    Ok(())
}

#[test]
fn a_benchmark_keeps_the_names_that_programs_know() {
    for (preset, names) in [
        ("ofdma", ["prefix removal", "detection"]),
        ("idma", ["estimation", "detection"]),
        ("oqam", ["channel estimation", "analysis, one tap"]),
        ("ofcdm", ["FFT", "cancellation"]),
    ] {
        let result = Sandbox::new().json(&format!("bench {preset} --frames 2 --no-latency")).remove(0);
        let has = |field: &str, value: &Value| {
            result["stages"].as_array().unwrap().iter().any(|it| it[field] == *value)
        };
        assert!(names.iter().all(|&name| has("name", &name.into())), "{result}");
        assert!(
            stages(preset)["best"].as_array().unwrap().iter().all(|stage| has("stage", stage)),
            "{result}"
        );
    }
}

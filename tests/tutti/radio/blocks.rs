//! Radios as blocks of the library.

use super::lab::{Lab, radio};
use futuresdr::prelude::*;
use std::process::Command;
use tutti::blocks::{RadioSettings, SinkBlock, SourceBlock};

/// SoapySDR takes its folders from the environment, so the test runs in a process of its own.
#[test]
fn a_burst_from_a_sink_block_comes_out_of_a_source_block() {
    const INSIDE: &str = "TUTTI_TEST_INSIDE_LAB";
    if std::env::var_os(INSIDE).is_some() {
        return send_and_record().unwrap();
    }
    let lab = Lab::new();
    let mut test = Command::new(std::env::current_exe().unwrap());
    test.args(["--exact", std::thread::current().name().unwrap()]).env(INSIDE, "1");
    let output = test.envs(lab.environment()).current_dir(lab.sandbox.path("")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    assert_eq!(crate::support::total(&lab.run("rx ofdma heard.cf32"), "frames_ok"), 4);
}

fn send_and_record() -> std::result::Result<(), Box<dyn std::error::Error>> {
    futuresdr::runtime::config::set("ctrlport_enable", false);
    let link = tutti::Flowgraph::load("ofdma")?;
    let rate = link.sample_rate();
    let transmitter = RadioSettings::new(&radio("usrp"), 2.45e9, rate)?;
    assert!(SinkBlock::radio(&transmitter).is_err_and(|error| error.to_string().contains("never assumed")));
    assert!(RadioSettings::new("usrp", f64::NAN, rate).is_err());

    let signal = SourceBlock::samples(link.simulate(&["soprano", "alto", "tenor", "bass"], 1)?, rate);
    let sink = SinkBlock::radio(&transmitter.with_gain("min+40")?)?;
    let mut graph = Flowgraph::new();
    connect!(graph, signal > sink);
    Runtime::new().run(graph)?;

    // Long after the burst the radio is unplugged, which has to end the flowgraph with its error.
    let source = SourceBlock::radio(&RadioSettings::new(&radio("usrp,remove_at=2000000"), 2.45e9, rate)?)?;
    let recording = SinkBlock::recording("heard.cf32", source.sample_rate())?;
    let mut graph = Flowgraph::new();
    connect!(graph, source > recording);
    assert!(Runtime::new().run(graph).is_err());
    Ok(())
}

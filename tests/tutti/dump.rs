//! `--dump`, read as NumPy would read it.

use crate::support::{Sandbox, of_type};
use std::collections::BTreeMap;
use tutti::Complex32;

struct Npy<T> {
    shape: Vec<usize>,
    values: Vec<T>,
}

impl<T: bytemuck::Pod> Npy<T> {
    fn parse(bytes: &[u8], descr: &str) -> Self {
        assert_eq!(&bytes[..8], b"\x93NUMPY\x01\x00");
        let (header, data) = bytes[10..].split_at(u16::from_le_bytes([bytes[8], bytes[9]]).into());
        let header = str::from_utf8(header).unwrap();
        assert!(header.contains(&format!("'descr': '<{descr}'")) && header.ends_with('\n'), "{header}");
        let sizes = header.split(['(', ')']).nth(1).unwrap().split(',');
        let shape: Vec<usize> = sizes.filter_map(|size| size.trim().parse().ok()).collect();
        let data = &data[..shape.iter().product::<usize>() * size_of::<T>()];
        Self { shape, values: data.chunks(size_of::<T>()).map(bytemuck::pod_read_unaligned).collect() }
    }

    fn rows(&self) -> std::slice::Chunks<'_, T> {
        self.values.chunks(self.shape[1])
    }
}

fn npy<T: bytemuck::Pod>(sandbox: &Sandbox, name: &str, descr: &str) -> Npy<T> {
    Npy::parse(&sandbox.read(&format!("run/{name}.npy")), descr)
}

fn table(bytes: &[u8]) -> Vec<BTreeMap<String, String>> {
    let mut lines = str::from_utf8(bytes).unwrap().lines().map(|line| line.split(',').map(str::to_owned));
    let names = lines.next().unwrap();
    lines.map(|cells| names.clone().zip(cells).collect()).collect()
}

#[test]
fn every_file_has_each_packet_s_row_and_agrees_with_the_truth() {
    for preset in ["ofdma", "idma", "oqam-async", "ofcdm"] {
        let sandbox = Sandbox::new();
        let lines = sandbox.json(&format!(
            "loopback {preset} --frames 3 --snr 25 --set channel.power_spread_db=0 --dump run"
        ));
        let packets = table(&sandbox.read("run/packets.csv"));
        let truths = table(&sandbox.read("run/truth.csv"));
        let printed = of_type(&lines, "frame");
        assert!(
            packets.len() >= 12 && packets.len() == printed.len() && packets.len() == truths.len(),
            "{preset}"
        );
        for ((packet, truth), line) in packets.iter().zip(&truths).zip(printed) {
            for column in ["user", "seq", "sample"] {
                assert_eq!(packet[column], line[column].to_string(), "{preset}");
            }
            assert_eq!((&packet["seq"], &packet["crc_ok"][..]), (&truth["seq"], "1"), "{preset}");
            let [heard_hz, true_hz] = [packet, truth].map(|row| row["cfo_hz"].parse::<f64>().unwrap());
            assert!((heard_hz - true_hz).abs() < 300.0, "{preset}: {heard_hz} for {true_hz}");
            assert!(packet["evm_db"].parse::<f64>().unwrap() < -3.0, "{preset}");
        }

        let llr = npy::<f32>(&sandbox, "llr", "f4");
        let bits = npy::<i8>(&sandbox, "truth_bits", "i1");
        assert_eq!((llr.shape[0], &llr.shape), (packets.len(), &bits.shape), "{preset}");
        let wrong = llr.values.iter().zip(&bits.values).filter(|(llr, bit)| (**llr < 0.0) != (**bit == 1));
        assert!(wrong.count() < llr.values.len() / 50, "{preset}");

        // The symbols are in the soft bits' order.
        let symbols = npy::<Complex32>(&sandbox, "symbols", "c8");
        let first_bits = llr.values.iter().step_by(llr.shape[1] / symbols.shape[1]);
        assert_eq!(symbols.shape[0], packets.len());
        assert!(
            symbols.values.iter().zip(first_bits).all(|(symbol, llr)| symbol.re * llr >= 0.0),
            "{preset}"
        );

        let frequencies = npy::<f64>(&sandbox, "frequencies_hz", "f8");
        assert!(frequencies.rows().all(<[f64]>::is_sorted), "{preset}");
        let channel = npy::<Complex32>(&sandbox, "channel", "c8");
        assert_eq!(channel.shape, frequencies.shape);
        for (estimate, truth) in channel.rows().zip(npy::<Complex32>(&sandbox, "truth_channel", "c8").rows())
        {
            let energy = |gains: &[Complex32]| gains.iter().map(Complex32::norm_sqr).sum::<f32>();
            let overlap: Complex32 = estimate.iter().zip(truth).map(|(a, b)| a * b.conj()).sum();
            let error = energy(estimate) + energy(truth) - 2.0 * overlap.norm();
            // OFCDM's tracker smooths over the ripple that pre-equalisation leaves.
            let share = if preset == "ofcdm" { 0.1 } else { 0.05 };
            assert!(error < share * energy(truth), "{preset}: {}", error / energy(truth));
        }
    }
}

#[test]
fn damaged_packets_have_rows_and_nlms_has_no_channel() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofcdm --impair --frames 3 --set channel.snr_db=-9 --out air.sigmf-meta");
    sandbox.run("rx ofcdm air.sigmf-meta --receiver paper --no-probe --dump run");
    let packets = table(&sandbox.read("run/packets.csv"));
    assert!(packets.iter().any(|packet| packet["crc_ok"] == "0" && packet["seq"].is_empty()));
    assert_eq!(npy::<f32>(&sandbox, "llr", "f4").shape[0], packets.len());
    assert_eq!(npy::<Complex32>(&sandbox, "channel", "c8").shape, [packets.len(), 0]);
    assert!(!sandbox.path("run/truth.csv").exists());
}

#[test]
fn any_stage_can_be_tapped_and_no_tap_outlives_its_run() {
    let sandbox = Sandbox::new();
    for preset in ["idma", "oqam", "ofcdm", "ofdma"] {
        let stages = sandbox.json(&format!("show {preset}")).remove(0)["stages"]["paper"].take();
        let names: Vec<_> = stages.as_array().unwrap().iter().map(|name| name.as_str().unwrap()).collect();
        sandbox.run(&format!(
            "loopback {preset} --receiver paper --frames 2 --force --dump run --tap frame-sync,{}",
            names.join(",")
        ));
        let files = std::fs::read_dir(sandbox.path("run")).unwrap().map(|file| file.unwrap().file_name());
        let files: Vec<_> = files.map(|name| name.into_string().unwrap()).collect();
        let mut tapped: Vec<_> =
            files.iter().filter_map(|name| name.strip_prefix("tap.")?.split('.').next()).collect();
        let mut expected = [&names[..], &["frame-sync"]].concat();
        tapped.sort_unstable();
        tapped.dedup();
        expected.sort_unstable();
        assert_eq!(tapped, expected);
    }
    assert_eq!(npy::<Complex32>(&sandbox, "tap.prefix-removal.windows", "c8").shape, [2, 32, 512]);
    assert_eq!(npy::<f32>(&sandbox, "tap.acquisition.offset_subcarriers", "f4").shape, [8]);
    let steps = npy::<f64>(&sandbox, "trajectory.offset_subcarriers", "f8");
    assert_eq!(steps.rows().next_back().unwrap()[0], 7.0);

    assert!(sandbox.refusal("loopback --dump run").contains("--force"));
    assert!(
        sandbox.refusal("loopback --dump new --tap fft").contains("is not one of frame-sync, acquisition")
    );
    assert!(!sandbox.path("new").exists());
}

#[test]
fn a_killed_run_leaves_files_that_open() {
    let sandbox = Sandbox::new();
    let mut run = sandbox.command("loopback ofdma --frames 1G --dump run -q").spawn().unwrap();
    while std::fs::read(sandbox.path("run/packets.csv")).map_or(true, |bytes| table(&bytes).len() < 8) {
        assert!(run.try_wait().unwrap().is_none());
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    run.kill().unwrap();
    run.wait().unwrap();
    let rows = table(&sandbox.read("run/packets.csv")).len();
    assert!(npy::<f32>(&sandbox, "llr", "f4").shape[0] >= rows);
    assert!(npy::<Complex32>(&sandbox, "symbols", "c8").shape[0] >= rows);
}

/// A script that was written against a stored dump reads today's.
#[test]
fn a_dump_has_every_file_column_and_type_of_version_1() {
    let sandbox = Sandbox::new();
    sandbox.run("loopback ofdma --frames 1 --set users=1 --set frame.symbols=1 --dump run");
    let stored = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/dumps/v1")).unwrap();
    let files: Vec<_> = stored.map(|file| file.unwrap().path()).collect();
    assert!(files.len() >= 9);
    for path in files {
        let name = path.file_name().unwrap().to_str().unwrap();
        let [old, new] = [std::fs::read(&path).unwrap(), sandbox.read(&format!("run/{name}"))];
        let first_line = |bytes: &[u8]| String::from_utf8_lossy(bytes).lines().next().unwrap().to_owned();
        let kept = first_line(&old).split("'shape'").next().unwrap().to_owned();
        assert!(first_line(&new).starts_with(&kept), "{name}");
    }
}

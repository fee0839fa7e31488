//! Separate processes, with a channel of the test's own between their pipes.

use super::{BaseStation, Running};
use crate::support::{Dice, Sandbox, of_type};
use std::f64::consts::TAU;
use std::io::{Read, Write};
use std::ops::Range;
use tutti::Complex32;

const LINK: &str = "ofdma --set sample_rate=2M";
const RATE: f64 = 2e6;
const BLOCK_SAMPLES: usize = 10_000;
const BLOCKS_PER_SECOND: usize = 200;
/// A user at full gain has an rms of 0.1 in a quarter of the band, so this is an SNR of 25 dB.
const NOISE_RMS: f32 = 0.012;

struct Path {
    terminal: Running,
    /// For one block; a whole number of turns, so that blocks join up.
    carrier: Vec<Complex32>,
    /// The blocks that are lost on the way.
    fade: Range<usize>,
    has_ended: bool,
}

struct Lab {
    sandbox: Sandbox,
    paths: Vec<Path>,
    noise: Vec<Complex32>,
    dice: Dice,
    blocks: usize,
}

impl Lab {
    fn new() -> Self {
        let mut dice = Dice::new(1);
        let noise = (0..20 * BLOCK_SAMPLES).map(|_| dice.gaussian() * NOISE_RMS).collect();
        Self { sandbox: Sandbox::new(), paths: Vec::new(), noise, dice, blocks: 0 }
    }

    fn base(&self, flags: &str) -> BaseStation {
        BaseStation::start(&mut self.sandbox.command(&format!("rx {LINK} - --format cf32 --json -q {flags}")))
    }

    fn file(&mut self, name: &str, len: usize) -> Vec<u8> {
        let bytes = self.dice.bytes(len);
        self.sandbox.write(name, &bytes);
        bytes
    }

    fn join(&mut self, address: &str, flags: &str, amplitude: f32, cfo_hz: f64) -> &mut Path {
        let arguments = format!("tx {LINK} --join {address} --freq 915M --out - {flags}");
        let turn =
            |n: usize| Complex32::from_polar(amplitude, (TAU * (cfo_hz * n as f64 / RATE).fract()) as f32);
        self.paths.push(Path {
            terminal: Running::start(&mut self.sandbox.command(&arguments)),
            carrier: (0..BLOCK_SAMPLES).map(turn).collect(),
            fade: 0..0,
            has_ended: false,
        });
        self.paths.last_mut().unwrap()
    }

    /// The next block of the air.
    fn mix(&mut self) -> Vec<Complex32> {
        let start = self.dice.between(0.0, (self.noise.len() - BLOCK_SAMPLES) as f64) as usize;
        let mut air = self.noise[start..][..BLOCK_SAMPLES].to_vec();
        let mut sent = vec![Complex32::ZERO; BLOCK_SAMPLES];
        for path in self.paths.iter_mut().filter(|path| !path.has_ended) {
            let stdout = path.terminal.0.stdout.as_mut().unwrap();
            path.has_ended = stdout.read_exact(bytemuck::cast_slice_mut(&mut sent)).is_err();
            if !path.has_ended && !path.fade.contains(&self.blocks) {
                (0..BLOCK_SAMPLES).for_each(|n| air[n] += sent[n] * path.carrier[n]);
            }
        }
        self.blocks += 1;
        assert!(self.blocks < 30 * BLOCKS_PER_SECOND, "the terminals never end");
        air
    }

    fn run_until(&mut self, base: &mut BaseStation, is_reached: impl Fn(&Self) -> bool) {
        while !is_reached(self) {
            let air = self.mix();
            base.process.0.stdin.as_mut().unwrap().write_all(bytemuck::cast_slice(&air)).unwrap();
        }
    }

    fn have_all_ended(&self) -> bool {
        self.paths.iter().all(|path| path.has_ended)
    }

    fn has_bytes(&self, name: &str, bytes: u64) -> bool {
        self.sandbox.path(name).metadata().is_ok_and(|status| status.len() >= bytes)
    }
}

#[test]
fn files_from_separate_processes_arrive_whole_through_a_fade_and_a_gap() {
    let mut lab = Lab::new();
    lab.sandbox.write("lab.key", "a key for this test alone\n");
    let files = [lab.file("a", 60_000), lab.file("b", 50_001), lab.file("c", 0)];
    let mut base = lab.base("--listen 127.0.0.1:0 --key-file lab.key --out-dir got --strict");
    lab.join(&base.address, "--key-file lab.key --user 3 --send a", 2.0, 18_200.0);
    lab.join(&base.address, "--key-file lab.key --user 1 --send b", 0.5, -9_000.0);
    lab.run_until(&mut base, |lab| lab.has_bytes("got/user-3.bin", 5_000));
    lab.join(&base.address, "--key-file lab.key --send c", 1.0, 400.0);
    lab.paths[0].fade = lab.blocks + 5..lab.blocks + 12;
    lab.run_until(&mut base, |lab| lab.has_bytes("got/user-3.bin", 25_000));
    (0..7).for_each(|_| drop(lab.mix()));
    lab.run_until(&mut base, Lab::have_all_ended);

    for (path, (user, file)) in lab.paths.iter_mut().zip([3, 1, 0].into_iter().zip(files)) {
        let (status, errors) = path.terminal.end();
        assert_eq!(status, Some(0), "{errors}");
        assert!(lab.sandbox.read(&format!("got/user-{user}.bin")) == file, "user {user}");
    }
    let lines = base.finish();
    assert_eq!(of_type(&lines, "missing").len(), 0);
    let terminals = of_type(&lines, "summary")[0]["terminals"].as_array().unwrap();
    for (terminal, cfo_hz) in terminals.iter().zip([400.0, -9_000.0, 18_200.0]) {
        assert_eq!(terminal["state"], "left");
        assert!((terminal["crystal_ppm"].as_f64().unwrap() - cfo_hz / 915.0).abs() < 0.1, "{terminal}");
    }
    assert!(terminals[2]["retransmissions"].as_u64().unwrap() >= 6, "{}", terminals[2]);
}

#[test]
fn a_terminal_starts_again_for_a_new_base_station_and_says_what_is_missing_without_one() {
    let mut lab = Lab::new();
    let file = lab.file("a", 30_000);
    lab.file("long", 3_000_000);
    let mut base = lab.base("--listen 127.0.0.1:0 --out-dir first");
    let address = base.address.clone();
    lab.join(&address, "--user 0 --send a", 1.0, 5_000.0);
    lab.join(&address, "--user 1 --send long --patience 3", 1.0, -5_000.0);
    lab.run_until(&mut base, |lab| lab.has_bytes("first/user-0.bin", 2_000));
    drop(base);

    let mut base = lab.base(&format!("--listen {address} --out-dir second"));
    lab.run_until(&mut base, |lab| lab.paths[0].has_ended);
    assert_eq!(lab.paths[0].terminal.end().0, Some(0));
    assert!(lab.sandbox.read("second/user-0.bin") == file);
    drop(base);

    let mut rest = lab.paths[1].terminal.0.stdout.take().unwrap();
    std::io::copy(&mut rest.by_ref().take(8 * (1.1 * RATE) as u64), &mut std::io::sink()).unwrap();
    let mut later = Vec::new();
    rest.by_ref().take(8 * RATE as u64).read_to_end(&mut later).unwrap();
    assert!(later == vec![0; 8 * RATE as usize], "it is silent after a second");
    std::io::copy(&mut rest, &mut std::io::sink()).unwrap();
    let (status, errors) = lab.paths[1].terminal.end();
    assert_eq!(status, Some(1));
    assert!(
        errors.contains("has gone") && errors.contains("long is not whole") && errors.contains("to 2999999"),
        "{errors}"
    );
}

#[test]
fn a_taken_user_and_other_settings_are_refused_with_the_reason() {
    let mut lab = Lab::new();
    let mut base = lab.base("--listen 127.0.0.1:0 --out-dir got");
    lab.join(&base.address, "--user 2", 1.0, 0.0);
    lab.run_until(&mut base, |lab| lab.has_bytes("got/user-2.bin", 1));
    lab.join(&base.address, "--user 2", 1.0, 0.0);
    lab.join(&base.address, "--set link.modulation=16qam", 1.0, 0.0);
    lab.run_until(&mut base, |lab| lab.paths[1].has_ended && lab.paths[2].has_ended);
    for (path, reason) in lab.paths[1..].iter_mut().zip(["user 2 is taken", "link.modulation is 16qam"]) {
        let (status, errors) = path.terminal.end();
        assert!(status == Some(1) && errors.contains(reason), "{errors}");
    }
}

//! Terminals that send whenever they like, each recorded by itself and summed by a plain channel.

use crate::plain::{self, Path};
use crate::support::{Dice, Sandbox, of_type, total};
use num_complex::Complex64;
use serde_json::Value;
use std::f64::consts::TAU;
use tutti::idma::{Design, Estimated};
use tutti::stage::{Keys, SoftBits, Stage, Value as _};
use tutti::{Complex32, Flowgraph, Reception};

/// Of the preset with this many symbols, which keeps the tests quick.
const SYMBOLS: usize = 24;
const FRAME_SAMPLES: usize = 2048 + (2 + SYMBOLS) * 1152;
const SAMPLE_RATE: f64 = 10e6;

#[derive(Clone, Copy)]
struct Terminal {
    start: usize,
    cfo_hz: f64,
    snr_db: f64,
}

struct Scene {
    sandbox: Sandbox,
    overrides: Vec<String>,
    samples: Vec<Complex32>,
}

impl Scene {
    /// Each of `terminals` sends `frames` back to back, in a link of so many `users`.
    fn new(users: usize, terminals: &[Terminal], frames: usize) -> Self {
        let overrides = vec![format!("users={users}"), format!("frame.symbols={SYMBOLS}")];
        let mut scene = Self { sandbox: Sandbox::new(), overrides, samples: Vec::new() };
        let mut dice = Dice::new(1);
        let mut transmit = |(user, terminal): (usize, &Terminal)| {
            scene.json(&format!("tx idma --user {user} --frames {frames} --out one.cf32 --force"));
            let to_unit_cells = (0.875 * users as f64).sqrt() / 0.2;
            let widen = |x: Complex32| Complex64::new(x.re.into(), x.im.into()) * to_unit_cells;
            let gain = Complex64::from_polar(10f64.powf(terminal.snr_db / 20.0), dice.between(0.0, TAU));
            let echoes = vec![(terminal.start, gain * 0.96), (terminal.start + 3 + user, gain * 0.28)];
            let sent = scene.sandbox.read_samples("one.cf32").into_iter().map(widen).collect();
            (sent, Path { echoes, cfo_cycles: terminal.cfo_hz / SAMPLE_RATE })
        };
        let paths: Vec<_> = terminals.iter().enumerate().map(&mut transmit).collect();
        scene.samples = plain::channel(&paths, 1.0, &mut dice);
        scene
    }

    fn json(&self, command: &str) -> Vec<Value> {
        self.sandbox.json(&format!("{command} --set {}", self.overrides.join(" --set ")))
    }

    fn rx(&self, flags: &str) -> Vec<Value> {
        self.sandbox.write_samples("air.cf32", &self.samples);
        self.json(&format!("rx idma air.cf32 {flags}"))
    }

    fn receive(&self, chunk: usize) -> Vec<Reception> {
        let mut receiver = Flowgraph::load_with("idma", &self.overrides).unwrap().receiver("best").unwrap();
        let mut receptions: Vec<_> = self.samples.chunks(chunk).flat_map(|it| receiver.process(it)).collect();
        receptions.extend(receiver.finish());
        receptions
    }
}

fn scattered(users: usize, snr_db: f64) -> Vec<Terminal> {
    let mut dice = Dice::new(2);
    let terminal = |_| Terminal {
        start: dice.between(0.0, FRAME_SAMPLES as f64) as usize,
        cfo_hz: dice.between(-100e3, 100e3),
        snr_db,
    };
    (0..users).map(terminal).collect()
}

/// Every packet comes once, in order and where it was sent, and nothing else is reported.
fn assert_all_heard(lines: &[Value], terminals: &[Terminal], frames: usize) {
    let reports = of_type(lines, "frame");
    for (user, terminal) in terminals.iter().enumerate() {
        let own: Vec<_> = reports.iter().filter(|report| report["user"] == user).collect();
        assert_eq!(own.len(), frames, "{own:?}");
        for (seq, report) in own.into_iter().enumerate() {
            assert_eq!(report["seq"], seq, "{report}");
            let sent_at = (terminal.start + seq * FRAME_SAMPLES) as u64;
            assert!(report["sample"].as_u64().unwrap().abs_diff(sent_at) < 10, "{report}");
            assert!((report["cfo_hz"].as_f64().unwrap() - terminal.cfo_hz).abs() < 100.0, "{report}");
        }
    }
    assert_eq!(reports.len(), terminals.len() * frames);
}

#[test]
fn eight_streams_with_their_own_starts_and_carriers_are_all_heard() {
    let terminals = scattered(8, 10.0);
    let scene = Scene::new(8, &terminals, 5);
    assert_all_heard(&scene.rx(""), &terminals, 5);
    assert!(total(&scene.rx("--set receivers.best.stream_passes=0"), "frames_ok") < 20);
}

#[test]
fn users_that_start_together_or_nearly_are_all_heard() {
    for step_samples in [0, 90, 170, 260, 400, 1100] {
        let terminal = |(user, cfo_hz)| Terminal { start: 500 + user * step_samples, cfo_hz, snr_db: 10.0 };
        let terminals: Vec<_> = [0.0, 30e3, -95e3, 99e3].into_iter().enumerate().map(terminal).collect();
        assert_all_heard(&Scene::new(4, &terminals, 2).rx(""), &terminals, 2);
    }
}

/// The search cannot see the weakest until both others are gone, one after the other.
#[test]
fn weak_users_come_out_from_under_strong_ones() {
    let mut terminals = scattered(3, 3.0);
    terminals[1].snr_db = 18.0;
    terminals[2].snr_db = 33.0;
    let scene = Scene::new(4, &terminals, 4);
    assert_all_heard(&scene.rx(""), &terminals, 4);
    assert!(total(&scene.rx("--set receivers.best.stream_passes=1"), "frames_ok") <= 6);
}

/// With too many users, so that attempts fail, are repeated, and succeed or fail again.
#[test]
fn the_result_depends_on_neither_workers_nor_chunks() {
    let scene = Scene::new(14, &scattered(14, 0.0), 3);
    let whole = scene.receive(scene.samples.len());
    let intact = whole.iter().filter(|it| it.crc_ok()).count();
    assert!(intact > 0 && intact < whole.len() && whole.len() <= 14 * 3, "{intact} of {}", whole.len());
    assert_eq!(scene.receive(997), whole);

    let from_library: Vec<_> =
        whole.iter().map(|it| (it.user as u64, it.sample, it.seq.map(u64::from))).collect();
    let mut runs = Vec::new();
    for workers in [1, 2, 5] {
        let lines = scene.rx(&format!("--workers {workers}"));
        let reports: Vec<_> = of_type(&lines, "frame").into_iter().cloned().collect();
        let brief =
            |it: &Value| (it["user"].as_u64().unwrap(), it["sample"].as_u64().unwrap(), it["seq"].as_u64());
        assert_eq!(reports.iter().map(brief).collect::<Vec<_>>(), from_library, "{workers} workers");
        runs.push(reports);
    }
    assert!(runs.iter().all(|run| *run == runs[0]));
}

/// With an image, a leak and distortion, which together lie only 28 dB below the strong one.
#[test]
fn simulated_radios_are_heard_thirty_decibels_under_another() {
    for access in ["streams", "together"] {
        let lines = Sandbox::new().json(&format!(
            "loopback idma-async --frames 12 --set channel.access={access}
             --set channel.power_spread_db=0 --set channel.user_power_db=[30]"
        ));
        assert_eq!((total(&lines, "frames_ok"), total(&lines, "frames_bad")), (48, 0), "{access}");
    }
}

#[test]
fn a_flood_of_our_own_chirps_gets_few_attempts_however_many_users_there_are() {
    const FRAMES: usize = 24;
    let mut scene = Scene::new(16, &[Terminal { start: 0, cfo_hz: 0.0, snr_db: 20.0 }], 1);
    scene.samples = scene.samples[..2048].repeat(FRAMES * FRAME_SAMPLES / 2048);
    let lines = scene.rx("");
    let detections = of_type(&lines, "summary")[0]["detections"].as_u64().unwrap() as usize;
    assert!((FRAMES..2 * FRAMES).contains(&detections), "{detections}");
    assert!(of_type(&lines, "frame").is_empty());
}

#[test]
fn a_frame_that_decodes_without_its_end_does_not_hide_the_next() {
    let mut scene = Scene::new(4, &[Terminal { start: 0, cfo_hz: 20e3, snr_db: 20.0 }], 3);
    scene.samples.drain(FRAME_SAMPLES * 9 / 10..FRAME_SAMPLES);
    let seqs: Vec<_> = scene.receive(50_000).iter().filter_map(|it| it.seq).collect();
    assert!(seqs.ends_with(&[1, 2]), "{seqs:?}");
}

#[test]
fn a_chain_of_other_stages_is_cancelled_too() {
    let mut terminals = scattered(2, 5.0);
    terminals[0].snr_db = 25.0;
    let scene = Scene::new(4, &terminals, 3);
    for receiver in ["spkf", "paper"] {
        assert_eq!(total(&scene.rx(&format!("--receiver {receiver}")), "frames_ok"), 6, "{receiver}");
    }
}

/// Spoils what the detector made of the first user.
struct DeafToTheFirst;

impl Stage for DeafToTheFirst {
    type Input = SoftBits<Estimated>;
    type Output = SoftBits<Estimated>;

    fn process(&mut self, mut detected: Self::Input) -> Self::Output {
        detected.frame_mut().soft_bits_mut(0).fill(0.0);
        detected
    }
}

/// No pass falls back on a built-in detector, and a packet that fails in several is reported once.
#[test]
fn a_stage_of_ones_own_decides_every_attempt() {
    tutti::stage::register("deaf-to-the-first", |_: &Design, _: &mut Keys| Ok(DeafToTheFirst)).unwrap();
    let mut terminals = scattered(3, 5.0);
    terminals[1].snr_db = 25.0;
    let mut scene = Scene::new(4, &terminals, 3);
    let mut stages = Flowgraph::load("idma").unwrap().stages("best").unwrap().join("', '");
    stages = stages.replace("'decoding", "'deaf-to-the-first', 'decoding");
    // The loop must leave the decoding to the stage behind ours, and a lone user needs one round.
    let keys = [&format!("stages=['{stages}']"), "early_stop=false", "iterations=1"];
    scene.overrides.extend(keys.map(|key| format!("receivers.best.{key}")));

    let heard = scene.receive(50_000);
    let seqs = |user| heard.iter().filter(|it| it.user == user).map(|it| it.seq).collect::<Vec<_>>();
    assert_eq!(seqs(0), [None; 3]);
    assert_eq!([seqs(1), seqs(2)], [[Some(0), Some(1), Some(2)]; 2]);
}

/// The most frame lengths that any frame waits behind its last sample.
fn longest_wait_frames(preset: &str, overrides: &[&str]) -> f64 {
    const PRESET_FRAME_SAMPLES: usize = 78_080;
    const CHUNK: usize = 2048;
    let link = Flowgraph::load_with(preset, overrides).unwrap();
    let air = link.simulate(&vec![vec![0; 12 * 400]; link.users()], 1).unwrap();
    let mut receiver = link.receiver("best").unwrap();
    let mut waits = Vec::new();
    for (pushed, chunk) in (CHUNK..).step_by(CHUNK).zip(air.chunks(CHUNK)) {
        let ends = receiver.process(chunk).into_iter().map(|it| it.sample as usize + PRESET_FRAME_SAMPLES);
        waits.extend(ends.map(|end| pushed - end));
    }
    waits.into_iter().max().unwrap() as f64 / PRESET_FRAME_SAMPLES as f64
}

#[test]
fn a_frame_waits_only_for_the_passes_that_have_work_to_do() {
    let cases: [(&str, &[&str], f64); 5] = [
        ("idma", &[], 0.2),
        ("idma", &["channel.silent_users=[1, 2]"], 2.5),
        ("idma-async", &[], 3.5),
        ("idma-async", &["channel.user_power_db=[30]"], 5.0),
        ("idma-async", &["users=14", "channel.snr_db=-3"], 8.0),
    ];
    for (preset, overrides, most_frames) in cases {
        let frames = longest_wait_frames(preset, overrides);
        assert!(frames < most_frames, "{preset} {overrides:?}: {frames}");
    }
}

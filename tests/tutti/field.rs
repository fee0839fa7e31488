//! The field conditions, which every working link must meet.

use crate::support::{Dice, Sandbox, of_type, total};
use std::collections::BTreeSet;
use tutti::{Complex32, Flowgraph, Reception};

struct WorkingLink {
    preset: &'static str,
    /// At which the preset says that 99 % of packets arrive.
    stated_snr_db: f64,
    /// At which a tenth of the packets or more are lost even under [`MILD`] conditions.
    edge_snr_db: f64,
    /// Overrides that give frame after frame new terminals, as far as the waveform allows that.
    changing: &'static str,
}

/// Overrides that leave only what no receiver can undo: noise, multipath and unequal powers.
const MILD: &str = "--set channel.cfo_max_subcarriers=0 --set channel.delay_max_samples=0
    --set channel.common_cfo_max_hz=0 --set channel.drift_hz_per_s=0 --set channel.linewidth_hz=0
    --set channel.clock_ppm=0 --set channel.dc_db=-100 --set channel.iq_gain_db=0 --set channel.iq_phase_deg=0
    --set channel.adc_bits=0 --set channel.crystal_max_ppm=0 --set channel.tx_linewidth_hz=0";

/// The same for the faults that only some presets' transmitters have.
const CLEAN_TRANSMITTERS: &str =
    "--set channel.tx_image_db=-100 --set channel.tx_leak_db=-100 --set channel.tx_distortion_db=-80";

macro_rules! working_links {
    ($($name:ident: $link:expr,)+) => {$(
        mod $name {
            use super::*;
            working_links!(@tests $link;
                files_arrive_byte_for_byte,
                ninety_nine_percent_arrive_at_the_stated_snr,
                the_conditions_cost_at_most_two_decibels,
                separately_sent_users_can_be_summed,
                the_cut_into_chunks_changes_nothing,
                long_silence_loses_no_frame,
                damage_costs_only_the_frames_that_it_touches,
                other_signals_give_no_packet
            );
        }
    )+};
    (@tests $link:expr; $($test:ident),+) => {$(
        #[test]
        fn $test() {
            super::$test(&$link);
        }
    )+};
}

working_links! {
    ofdma: WorkingLink { preset: "ofdma", stated_snr_db: 15.0, edge_snr_db: 8.0, changing: "--set channel.redraw=frame" },
    ofcdm: WorkingLink { preset: "ofcdm", stated_snr_db: -1.0, edge_snr_db: -4.5, changing: "--set channel.redraw=frame" },
    oqam: WorkingLink { preset: "oqam", stated_snr_db: 15.0, edge_snr_db: 8.0, changing: "--set channel.redraw=frame" },
    oqam_async: WorkingLink { preset: "oqam-async", stated_snr_db: 20.0, edge_snr_db: 10.0, changing: "--set channel.redraw=frame --set channel.gap_min_samples=18688" },
    idma: WorkingLink { preset: "idma", stated_snr_db: -2.0, edge_snr_db: -6.0, changing: "--set channel.redraw=frame" },
    idma_async: WorkingLink { preset: "idma-async", stated_snr_db: -2.0, edge_snr_db: -6.0, changing: "--set channel.redraw=frame" },
    idma_crowd: WorkingLink { preset: "idma-crowd", stated_snr_db: -9.0, edge_snr_db: -11.0, changing: "--set channel.redraw=frame" },
}

impl WorkingLink {
    /// Whether terminals have radios of their own, whose crystals take half of the range of offsets.
    fn has_own_radios(&self) -> bool {
        self.preset == "idma-async"
    }

    fn fact(&self, name: &str) -> usize {
        Sandbox::new().json(&format!("show {}", self.preset))[0][name].as_u64().unwrap() as usize
    }

    /// Impaired air of `frames` frames back to back, with every user sending.
    fn air(&self, frames: usize) -> (Flowgraph, Vec<Complex32>) {
        let flowgraph = Flowgraph::load_with(self.preset, &["channel.gap_max_samples=0"]).unwrap();
        let message = Dice::new(1).bytes(frames * self.fact("payload_bytes"));
        let samples = flowgraph.simulate(&vec![message; flowgraph.users()], 3).unwrap();
        (flowgraph, samples)
    }
}

fn receive(flowgraph: &Flowgraph, samples: &[Complex32], chunk: usize) -> Vec<Reception> {
    let mut receiver = flowgraph.receiver("best").unwrap();
    let mut receptions: Vec<_> = samples.chunks(chunk).flat_map(|chunk| receiver.process(chunk)).collect();
    receptions.extend(receiver.finish());
    receptions
}

/// The user and sequence number of each intact packet.
fn packets(flowgraph: &Flowgraph, samples: &[Complex32]) -> BTreeSet<(usize, u32)> {
    receive(flowgraph, samples, 50_000).iter().filter_map(|it| Some((it.user, it.seq?))).collect()
}

fn files_arrive_byte_for_byte(link: &WorkingLink) {
    let (sandbox, mut dice, payload) = (Sandbox::new(), Dice::new(2), link.fact("payload_bytes"));
    let lengths = [7 * payload + 1, 0, 3 * payload, 1];
    let files: Vec<_> =
        (0..link.fact("users")).map(|user| dice.bytes(lengths[user % lengths.len()])).collect();
    files.iter().enumerate().for_each(|(user, bytes)| sandbox.write(&format!("{user}"), bytes));
    let sends: String = (0..files.len()).map(|user| format!(" --send {user}")).collect();
    sandbox.run(&format!("tx {}{sends} --impair --out air.sigmf-meta", link.preset));
    let lines = sandbox.json(&format!("rx {} air.sigmf-meta --out-dir got", link.preset));
    assert!(of_type(&lines, "missing").is_empty());
    for (user, bytes) in files.iter().enumerate() {
        assert_eq!(&sandbox.read(&format!("got/user-{user}.bin")), bytes);
    }
}

/// At each corner of the common offset, clock and scale, with users coming and going.
fn ninety_nine_percent_arrive_at_the_stated_snr(link: &WorkingLink) {
    let (sandbox, WorkingLink { preset, stated_snr_db, changing, .. }) = (Sandbox::new(), link);
    let (mut sent, mut intact) = (0, 0);
    let corners =
        [(100e3, 40, 1e4, 1.0), (-100e3, -40, 1e-4, 1.0), (100e3, -40, 1e-4, 0.5), (-100e3, 40, 1e4, 0.7)];
    for (seed, (cfo_hz, clock_ppm, scale, activity)) in corners.into_iter().enumerate() {
        let frames = 240 / link.fact("users");
        let share = if link.has_own_radios() { 0.5 } else { 1.0 };
        let (cfo_hz, clock_ppm) = (share * cfo_hz, share * f64::from(clock_ppm));
        let lines = sandbox.json(&format!(
            "tx {preset} --impair --frames {frames} --seed {seed} --out air.cf32 --force {changing}
             --set channel.snr_db={stated_snr_db} --set channel.common_cfo_max_hz=0 --set channel.common_cfo_hz={cfo_hz}
             --set channel.clock_ppm={clock_ppm} --set channel.scale={scale} --set channel.activity={activity}"
        ));
        sent +=
            lines[0]["packets"].as_array().unwrap().iter().map(|count| count.as_u64().unwrap()).sum::<u64>();
        intact += total(&sandbox.json(&format!("rx {preset} air.cf32")), "frames_ok");
    }
    assert!(intact <= sent && 100 * intact >= 99 * sent, "{intact} of {sent}");
}

fn the_conditions_cost_at_most_two_decibels(link: &WorkingLink) {
    let loss = |snr_db: f64, conditions: &str| {
        let WorkingLink { preset, changing, .. } = link;
        // A crowd fails as one, and slowly, so a few of its frames tell enough.
        let frames = if link.fact("users") > 8 { 4 } else { 600 / link.fact("users") };
        let lines = Sandbox::new()
            .json(&format!("loopback {preset} --frames {frames} --snr {snr_db} {changing} {conditions}"));
        total(&lines, "frames_lost") as f64 / total(&lines, "frames_sent") as f64
    };
    let clean = if link.has_own_radios() { CLEAN_TRANSMITTERS } else { "" };
    let mild = loss(link.edge_snr_db, &format!("{MILD} {clean}"));
    let field = loss(link.edge_snr_db + 2.0, "");
    // Behind a cliff, the mild loss says only that a tenth is lost at a higher SNR than this.
    let allowed = if mild < 0.5 { mild } else { 0.1 };
    assert!(mild >= 0.1 && field <= allowed, "{mild} lost without, {field} with them and 2 dB more");
}

fn separately_sent_users_can_be_summed(link: &WorkingLink) {
    let (sandbox, preset) = (Sandbox::new(), link.preset);
    sandbox.run(&format!("tx {preset} --frames 3 --out all.cf32"));
    let mut rest = sandbox.read_samples("all.cf32");
    assert!(rest.iter().all(|sample| sample.re.abs() < 1.0 && sample.im.abs() < 1.0));
    for user in 0..link.fact("users") {
        sandbox.run(&format!("tx {preset} --frames 3 --user {user} --out one.cf32 --force"));
        rest.iter_mut().zip(sandbox.read_samples("one.cf32")).for_each(|(rest, part)| *rest -= part);
        let lines = sandbox.json(&format!("rx {preset} one.cf32"));
        assert_eq!(
            of_type(&lines, "frame").iter().map(|frame| &frame["user"]).collect::<Vec<_>>(),
            [user; 3].iter().collect::<Vec<_>>()
        );
        assert_eq!(total(&lines, "frames_ok"), 3);
    }
    assert!(rest.iter().all(|sample| sample.norm() < 1e-5));
    assert_eq!(
        total(&sandbox.json(&format!("rx {preset} all.cf32")), "frames_ok"),
        3 * link.fact("users") as u64
    );
}

fn the_cut_into_chunks_changes_nothing(link: &WorkingLink) {
    let (flowgraph, samples) = link.air(5);
    let whole = receive(&flowgraph, &samples, samples.len());
    assert_eq!(whole.iter().filter(|it| it.crc_ok()).count(), 5 * flowgraph.users());
    for chunk in [1, 7, 2048, 4097, 33_333] {
        assert_eq!(receive(&flowgraph, &samples, chunk), whole, "chunks of {chunk}");
    }
}

fn long_silence_loses_no_frame(link: &WorkingLink) {
    let silence = link.fact("frame_samples").max(1000) * 100;
    let lines = Sandbox::new()
        .json(&format!("loopback {} --frames 3 --set channel.gap_min_samples={silence}", link.preset));
    assert_eq!((total(&lines, "frames_lost"), total(&lines, "frames_bad")), (0, 0));
}

fn damage_costs_only_the_frames_that_it_touches(link: &WorkingLink) {
    const FRAMES: usize = 9;
    let ((flowgraph, clean), frame) = (link.air(FRAMES), link.fact("frame_samples"));
    let starts = receive(&flowgraph, &clean, clean.len());
    let damaged = 4 * frame + frame * 2 / 5..4 * frame + frame * 3 / 5;
    let clear =
        |it: &&Reception| it.sample as usize + frame < damaged.start || it.sample as usize > damaged.end;
    let untouched: BTreeSet<_> =
        starts.iter().filter(clear).filter_map(|it| Some((it.user, it.seq?))).collect();
    assert!(untouched.len() >= (FRAMES - 2) * flowgraph.users());

    let replaced = |with: &dyn Fn(Complex32) -> Option<Complex32>| {
        let mut samples = clean.clone();
        samples.splice(damaged.clone(), clean[damaged.clone()].iter().copied().filter_map(with));
        packets(&flowgraph, &samples)
    };
    let outcomes = [
        ("NaN", replaced(&|_| Some(f32::NAN.into()))),
        ("infinity", replaced(&|_| Some(f32::INFINITY.into()))),
        ("garbage", replaced(&|x| Some(x * 1e10))),
        ("clipping", replaced(&|x| Some(Complex32::new(x.re.signum(), x.im.signum())))),
        ("zeros", replaced(&|_| Some(Complex32::ZERO))),
        ("lost samples", replaced(&|_| None)),
    ];
    for (damage, arrived) in outcomes {
        assert!(arrived.is_superset(&untouched), "{damage} lost {:?}", untouched.difference(&arrived));
    }
}

fn other_signals_give_no_packet(link: &WorkingLink) {
    const LEN: usize = 300_000;
    let (flowgraph, mut dice) = (Flowgraph::load(link.preset).unwrap(), Dice::new(4));
    let turns = |turns: f64| Complex32::cis((std::f64::consts::TAU * turns.fract()) as f32);
    let noise: Vec<_> = (0..LEN).map(|_| dice.gaussian()).collect();
    let signals: [(&str, &dyn Fn(usize) -> Complex32); 8] = [
        ("zeros", &|_| Complex32::ZERO),
        ("DC", &|_| Complex32::new(0.3, -0.7)),
        ("noise", &|n| noise[n]),
        ("a tone", &|n| turns(0.0123 * n as f64)),
        ("a tone and DC in noise", &|n| noise[n] * 0.1 + turns(0.25 * n as f64) + 1.0),
        ("bursts", &|n| noise[n] * f32::from(n % 9000 < 3000)),
        ("a repeated word", &|n| noise[n % 128]),
        ("a radar's chirps", &|n| turns(((n % 512) as f64 - 256.0).powi(2) * 0.875 / 1024.0)),
    ];
    for (name, signal) in signals {
        let receptions = receive(&flowgraph, &(0..LEN).map(signal).collect::<Vec<_>>(), 50_000);
        assert!(receptions.iter().all(|it| !it.crc_ok()), "{name}");
        assert!(name != "noise" || receptions.is_empty());
    }
}

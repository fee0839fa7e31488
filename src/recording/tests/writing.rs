use super::*;

fn options() -> WriteOptions {
    WriteOptions { sample_rate: 1e7, frequency_hz: Some(2.45e9), ..Default::default() }
}

fn record(path: &Path, options: &WriteOptions, samples: &[Complex32]) {
    let mut writer = Writer::create(path, options).unwrap();
    let (first, second) = samples.split_at(3);
    writer.write(first).and_then(|()| writer.write(second)).and_then(|()| writer.close()).unwrap();
}

#[test]
fn the_container_follows_the_extension() {
    let folder = Folder::new();
    let samples = ramp(40_000);
    for (name, flag, begins) in [
        ("a.sigmf-meta", None, "SigMF, cf32 (metadata), 10 MS/s (metadata), centre 2.45 GHz"),
        ("b.sigmf-data", format("cs8"), "SigMF, cs8"),
        ("a.wav", None, "WAV, cs16 (metadata), 10 MS/s (metadata), centre 2.45 GHz"),
        ("b.wav", format("cu8"), "WAV, cu8"),
        ("a.cf32", None, "raw, cf32"),
        ("a.cs16", format("sc16"), "raw, cs16"),
        ("a.cs8", None, "raw, cs8"),
        ("a.cu8", None, "raw, cu8"),
    ] {
        record(&folder.path(name), &WriteOptions { format: flag, ..options() }, &samples);
        let read = replay(&folder.path(name));
        assert!(read.info.to_string().starts_with(begins), "{}", read.info);
        assert!(read.samples == samples && read.info.damage.is_none(), "{name}");
    }
    assert_eq!(folder.names().len(), 10);
}

#[test]
fn hound_reads_our_wav() {
    let folder = Folder::new();
    for (name, bits) in [("cu8", 8), ("cs16", 16), ("cs24", 24), ("cs32", 32), ("cf32", 32)] {
        let path = folder.path(&format!("{name}.wav"));
        record(&path, &WriteOptions { format: format(name), ..options() }, &ramp(99));
        let mut wav = hound::WavReader::open(path).unwrap();
        assert_eq!((wav.spec().channels, wav.spec().sample_rate), (2, 10_000_000));
        let values: Vec<f32> = match name {
            "cf32" => wav.samples().map(Result::unwrap).collect(),
            _ => wav.samples::<i32>().map(|value| value.unwrap() as f32 / 2f32.powi(bits - 1)).collect(),
        };
        assert_eq!(values, bytemuck::cast_slice::<_, f32>(&ramp(99)), "{name}");
    }
}

const GAPS: [(usize, Gap); 5] = [
    (0, Gap { lost_samples: Some(3) }),
    (4, UNKNOWN_GAP),
    (8, Gap { lost_samples: Some(1000) }),
    (12, Gap { lost_samples: Some(0) }),
    (16, UNKNOWN_GAP),
];

#[test]
fn gaps_replay_in_place_even_if_the_run_is_killed() {
    let folder = Folder::new();
    let path = folder.path("a.sigmf-meta");
    let mut writer = Writer::create(&path, &WriteOptions { format: format("cs16"), ..options() }).unwrap();
    assert_unreadable(&path, "holds no samples");
    let mut written = 0;
    for (at, gap) in GAPS {
        writer.write(&ramp(at)[written..]).unwrap();
        writer.mark_gap(gap).unwrap();
        written = at;
    }
    let read = replay(&path);
    assert_eq!((read.samples, read.gaps, read.info.damage), (ramp(16), GAPS.to_vec(), None));

    // The stored form is for ever: `gaps.sigmf-meta` has passed the `sigmf` package's validator.
    let stored = |path| serde_json::from_slice::<Value>(&fs::read(path).unwrap()).unwrap();
    let (mut now, then) = (stored(path), stored(fixture("gaps.sigmf-meta")));
    now["global"]["core:recorder"] = then["global"]["core:recorder"].clone();
    assert_eq!(now, then);
}

#[test]
fn a_flood_of_gaps_is_complete_on_closing() {
    let folder = Folder::new();
    let path = folder.path("a.sigmf-meta");
    let mut writer = Writer::create(&path, &options()).unwrap();
    for count in 0..2000 {
        writer.mark_gap(lost(count)).and_then(|()| writer.mark_gap(lost(1))).unwrap();
        writer.write(&ramp(1)).unwrap();
    }
    writer.close().unwrap();
    assert!(replay(&path).gaps.into_iter().eq((0..2000).map(|at| (at, lost(at as u64 + 1)))));
}

#[test]
fn an_unclosed_wav_is_readable() {
    let folder = Folder::new();
    Writer::create(&folder.path("a.wav"), &options()).unwrap().write(&ramp(9)).unwrap();
    assert_eq!(replay(&folder.path("a.wav")).samples, ramp(9));
}

#[test]
fn a_file_is_overwritten_only_on_request() {
    for (existing, named) in [
        ("a.cf32", "a.cf32"),
        ("a.wav", "a.wav"),
        ("a.sigmf-data", "a.sigmf-meta"),
        ("a.sigmf-meta", "a.sigmf-data"),
    ] {
        let folder = Folder::new();
        let precious = "precious".repeat(99);
        let old = folder.put(existing, &precious);
        assert_refused(Writer::create(&folder.path(named), &options()), "--force");
        assert_eq!((folder.names(), fs::read_to_string(old).unwrap()), (vec![existing.into()], precious));
        record(&folder.path(named), &WriteOptions { overwrite: true, ..options() }, &ramp(5));
        assert_eq!(replay(&folder.path(named)).samples, ramp(5));
    }
}

#[test]
fn a_recording_that_is_being_read_is_never_overwritten() {
    let folder = Folder::new();
    for name in ["a.cf32", "a.sigmf-meta"] {
        record(&folder.path(name), &options(), &ramp(5));
        let reader = Reader::open(&folder.path(name), &no_flags()).unwrap();
        let forced = WriteOptions { overwrite: true, ..options() };
        assert_refused(Writer::create(&folder.path(name), &forced), "is being read");
        assert_eq!(drain(reader).unwrap().samples, ramp(5));
    }
}

#[test]
fn a_refusal_leaves_nothing_behind() {
    let folder = Folder::new();
    let with_format = |name| WriteOptions { format: format(name), ..options() };
    for (name, options, words) in [
        ("a.dat", options(), "or give --format"),
        ("a.cs8", with_format("cs16"), "the name says cs8 but --format says cs16"),
        ("a.wav", with_format("cs8"), "WAV cannot hold cs8"),
        ("a.wav", WriteOptions { sample_rate: 5e9, ..options() }, "WAV cannot hold a rate"),
        ("a.sigmf-meta", with_format("cs24"), "SigMF cannot hold cs24"),
        ("a.sigmf-meta", WriteOptions::default(), "sample rate"),
        ("a.sigmf-meta", WriteOptions { frequency_hz: Some(f64::INFINITY), ..options() }, "frequency"),
        ("a.sigmf", options(), "use .sigmf-meta"),
        ("none/a.sigmf-meta", options(), "no such file or folder"),
    ] {
        assert_refused(Writer::create(&folder.path(name), &options), words);
        assert_eq!(folder.names(), [""; 0]);
    }
}

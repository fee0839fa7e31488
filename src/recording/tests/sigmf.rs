use super::*;

#[test]
fn the_python_packages_recording_opens_by_any_of_its_names() {
    for name in ["python.sigmf-meta", "python.sigmf-data", "python", "python.sigmf"] {
        let read = replay(&fixture(name));
        assert_eq!((read.samples, read.gaps), (ramp(16), vec![(10, lost(500))]), "{name}");
        assert_eq!((read.info.sample_rate, read.info.frequency_hz), (2.5e6, Some(915e6)));
        assert_eq!(read.info.damage, None);
    }
}

#[test]
fn metadata_reads_the_same_however_it_was_saved() {
    let folder = Folder::new();
    folder.put("a.sigmf-data", cs16(&ramp(16)));
    let text = fs::read_to_string(fixture("python.sigmf-meta")).unwrap();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.into_bytes(), utf16] {
        assert_eq!(replay(&folder.put("a.sigmf-meta", bytes)).info, replay(&fixture("python")).info);
    }
}

#[test]
fn retunes_and_index_jumps_are_gaps_and_other_captures_are_not() {
    let captures = json!([
        { "core:sample_start": 0, "core:frequency": 1e9 },
        { "core:sample_start": 2, "core:frequency": 1e9, "core:global_index": 2 },
        { "core:sample_start": 4, "core:global_index": 104 },
        { "core:sample_start": 6 },
        { "core:sample_start": 8, "core:frequency": 2e9, "core:global_index": 108 },
        { "core:sample_start": 10.0, "core:global_index": 0 },
        { "core:sample_start": 12, "core:global_index": 5 },
        { "core:sample_start": 12, "core:global_index": 9 },
    ]);
    let read = replay(&Folder::new().put_pair(&metadata(json!({}), captures), &cs16(&ramp(14))));
    assert_eq!(read.samples, ramp(14));
    assert_eq!(read.gaps, [(4, lost(100)), (8, UNKNOWN_GAP), (10, UNKNOWN_GAP), (12, lost(7))]);
}

#[test]
fn headers_and_trailers_are_skipped_whether_or_not_indices_include_the_offset() {
    let folder = Folder::new();
    let samples = ramp(9);
    let data = [b"RIFF!", &cs16(&samples[..4])[..], b"mid", &cs16(&samples[4..]), b"trailer"].concat();
    folder.put("b.dat", data);
    for first in [0, 700] {
        let global = json!({ "core:dataset": "b.dat", "core:trailing_bytes": 7, "core:offset": 700 });
        let captures = json!([
            { "core:sample_start": first, "core:header_bytes": 5 },
            { "core:sample_start": first + 4, "core:header_bytes": 3 },
        ]);
        folder.put("b.sigmf-meta", metadata(global, captures).to_string());
        for name in ["b.sigmf-meta", "b.dat"] {
            let read = replay(&folder.path(name));
            assert_eq!((&read.samples, read.gaps.len(), read.info.damage), (&samples, 0, None));
        }
    }
}

#[test]
fn one_of_several_channels_is_chosen() {
    let folder = Folder::new();
    let all = ramp(3 * 40_000);
    let path = folder.put_pair(&metadata(json!({ "core:num_channels": 3 }), json!([])), &cs16(&all));
    for channel in 0..3 {
        let read = replay_with(&path, &ReadOptions { channel: Some(channel), ..no_flags() });
        assert!(read.samples.iter().eq(all[channel..].iter().step_by(3)));
    }
    for channel in [None, Some(3)] {
        assert_refused(Reader::open(&path, &ReadOptions { channel, ..no_flags() }), "--channel, from 0 to 2");
    }
}

#[test]
fn data_shorter_than_its_metadata_is_read_as_far_as_it_goes() {
    let folder = Folder::new();
    let late_capture = metadata(json!({}), json!([{ "core:sample_start": 0 }, { "core:sample_start": 50 }]));
    let mut long_annotation = metadata(json!({}), json!([]));
    long_annotation["annotations"] = json!([{ "core:sample_start": 1, "core:sample_count": 49 }]);
    for metadata in [late_capture, long_annotation] {
        let read = replay(&folder.put_pair(&metadata, &cs16(&ramp(8))));
        assert_eq!(read.samples, ramp(8));
        assert_damaged(&read, "it has 8 samples, its metadata speaks of 50");
        assert_unreadable(&folder.put_pair(&metadata, &[]), "holds no samples");
    }
}

#[test]
fn unusable_metadata_gets_one_line() {
    let folder = Folder::new();
    let data = cs16(&ramp(8));
    for (global, words) in [
        (json!({ "core:datatype": "ri16_le" }), "real samples (ri16_le)"),
        (json!({ "core:datatype": "c\nf16" }), "is unknown; give --format"),
        (json!({ "core:datatype": null }), "no core:datatype"),
        (json!({ "core:sample_rate": 0 }), "--rate"),
        (json!({ "core:sample_rate": "fast" }), "--rate"),
        (json!({ "core:num_channels": 0 }), "not 1 to 4096"),
        (json!({ "core:num_channels": u64::MAX }), "not 1 to 4096"),
        (json!({ "core:trailing_bytes": -1 }), "core:trailing_bytes is -1"),
        (json!({ "core:trailing_bytes": u64::MAX }), "holds no samples"),
        (json!({ "core:metadata_only": true }), "core:metadata_only"),
        (json!({ "core:dataset": "gone\n.dat" }), "is missing"),
    ] {
        assert_unreadable(&folder.put_pair(&metadata(global, json!([])), &data), words);
    }
    for (captures, words) in [
        (json!([{ "core:sample_start": 4 }, { "core:sample_start": 0 }]), "not in the order"),
        (json!(0), "not a list"),
        (json!(vec![0; 1_000_001]), "limit of 1000000 captures"),
    ] {
        assert_unreadable(&folder.put_pair(&metadata(json!({}), captures), &data), words);
    }
    for (text, words) in
        [("", "is empty"), ("{\"glo", "is truncated"), ("[1]", "not SigMF"), ("{}", "global")]
    {
        assert_unreadable(&folder.put("a.sigmf-meta", text), words);
    }
    fs::File::create(folder.path("a.sigmf-meta")).unwrap().set_len(1 << 30).unwrap();
    assert_unreadable(&folder.path("a.sigmf-meta"), "limit of 64 MiB");
}

#[test]
fn flags_stand_in_for_faulty_or_lost_metadata() {
    let folder = Folder::new();
    let flags = ReadOptions { format: format("cs16"), sample_rate: Some(1e6), ..no_flags() };
    let faulty = metadata(json!({ "core:datatype": "ri16_le", "core:sample_rate": 0 }), json!([]));
    let meta = folder.put_pair(&faulty, &cs16(&ramp(8)));
    assert_eq!(replay_with(&meta, &flags).samples, ramp(8));
    fs::remove_file(&meta).unwrap();
    assert_unreadable(&meta, "a.sigmf-meta: no such file");
    assert_unreadable(&folder.path("a.sigmf-data"), "a.sigmf-meta is missing; give --format");
    assert_eq!(replay_with(&folder.path("a.sigmf-data"), &flags).samples, ramp(8));
}

#[cfg(unix)]
#[test]
fn metadata_cannot_lead_out_of_its_folder() {
    use std::os::unix::fs::symlink;
    let folder = Folder::new();
    let outside = folder.put("outside.dat", cs16(&ramp(8)));
    fs::create_dir(folder.path("in")).unwrap();
    let naming = |dataset: Value| {
        folder.put("in/a.sigmf-meta", metadata(json!({ "core:dataset": dataset }), json!([])).to_string())
    };
    for dataset in [json!("../outside.dat"), json!(outside), json!("..\\outside.dat"), json!(".."), json!("")]
    {
        assert_unreadable(&naming(dataset), "bare name");
    }
    symlink(&outside, folder.path("in/link.dat")).unwrap();
    symlink("link.dat", folder.path("in/a.sigmf-data")).unwrap();
    for dataset in [json!("link.dat"), Value::Null] {
        assert_unreadable(&naming(dataset), "outside the recording's folder");
    }
    // A link that the user names is the user's choice.
    assert_eq!(replay(&folder.path("in/a.sigmf-data")).samples, ramp(8));

    folder.put("in/real.dat", cs16(&ramp(5)));
    symlink("real.dat", folder.path("in/near.dat")).unwrap();
    assert_eq!(replay(&naming(json!("near.dat"))).samples, ramp(5));
    for name in ["python.sigmf-meta", "python.sigmf-data"] {
        symlink(fixture(name), folder.path(name)).unwrap();
    }
    assert_eq!(replay(&folder.path("python.sigmf-meta")).samples, ramp(16));
}

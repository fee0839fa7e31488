//! Recordings as other programs write them, and as accidents leave them.

use super::*;

fn with_format(name: &str) -> ReadOptions {
    ReadOptions { format: format(name), ..no_flags() }
}

#[test]
fn metadata_with_other_writers_habits_is_read() {
    let folder = Folder::new();
    folder.put("a.sigmf-data", cs16(&ramp(9)));
    let global = r#""core:datatype": "ci16_le", "core:sample_rate": 2e6"#;
    let standard = format!(r#"{{"global": {{{global}}}, "captures": [{{"core:frequency": 5}}]}}"#);
    for text in [
        standard.replace("2e6", r#"2e6, "x:level": [-Infinity, NaN], "x:note": "\" NaN,]""#),
        standard.replace("5}]", "5,},\n]"),
        standard.replace("core:", "core_").replace("global", "xGlobal").replace(['[', ']'], ""),
        format!(r#"{{"version": "0.0.1", "_metadata": {standard}}}"#),
        format!("{standard}\0\0\0"),
        format!(r#"{{"global": {{"core:frequency": 5, {global}}}, "captures": {{}}, "annotations": 0}}"#),
        format!(r#"{{"global": {{}}, "captures": [{{"core:frequency": 5, {global}}}]}}"#),
    ] {
        let read = replay(&folder.put("a.sigmf-meta", &text));
        assert_eq!(
            (read.samples, read.info.sample_rate, read.info.frequency_hz),
            (ramp(9), 2e6, Some(5.0)),
            "{text}"
        );
    }
    let mended = folder.put("a.sigmf-meta", standard.replace("core:", "core_"));
    assert_refused(Annotator::open(&mended), "not standard SigMF");
}

#[test]
fn broken_metadata_does_not_lock_good_samples_away() {
    let folder = Folder::new();
    let data = folder.put("a.sigmf-data", cs16(&ramp(9)));
    for text in [&b""[..], b"{\"global\": {\"core:da", b"[]", b"{\"global\": \xb5}"] {
        for path in [folder.put("a.sigmf-meta", text), data.clone()] {
            assert_unreadable(&path, "--format and --rate");
            assert_eq!(replay_with(&path, &with_format("cs16")).samples, ramp(9));
        }
    }
}

#[test]
fn two_real_channels_are_i_and_q_on_the_users_word() {
    let stereo = metadata(json!({"core:datatype": "ri16_le", "core:num_channels": 2}), json!([]));
    let folder = Folder::new();
    let path = folder.put_pair(&stereo, &cs16(&ramp(9)));
    assert_unreadable(&path, "--format cs16");
    assert_eq!(replay_with(&path, &with_format("cs16")).samples, ramp(9));
}

#[test]
fn a_later_capture_may_move_the_centre_or_skip_time() {
    let capture =
        |start, hz, time| json!({"core:sample_start": start, "core:frequency": hz, "core:datetime": time});
    let captures = json!([
        capture(0, 100, "2024-02-29T23:59:58Z"),
        capture(2, 100, "2024-03-01T00:00:00.5Z"),
        capture(4, 100, "2024-03-01T00:01:00Z"),
        capture(6, 70, "soon"),
    ]);
    let read =
        replay(&Folder::new().put_pair(&metadata(json!({"core:sample_rate": 1}), captures), &cs16(&ramp(8))));
    assert_eq!(read.gaps, [(4, UNKNOWN_GAP), (6, UNKNOWN_GAP)]);
    assert_eq!(read.info.retunes, [Retune { sample: 6, shift_hz: -30.0 }]);
}

#[test]
fn a_raw_file_may_have_a_header_and_several_channels() {
    let folder = Folder::new();
    let path = folder.put("a.cs16", [&[9; 3][..], &cs16(&ramp(8))].concat());
    let options = ReadOptions { channels: Some(2), channel: Some(1), skip_bytes: 3, ..no_flags() };
    assert_eq!(replay_with(&path, &options).samples, [1, 3, 5, 7].map(|index| ramp(8)[index]));
    assert_refused(Reader::open(&path, &ReadOptions { channels: Some(0), ..no_flags() }), "1 to 4096");
}

#[test]
fn ziq_is_read_unless_it_is_compressed_or_cut() {
    let folder = Folder::new();
    let ziq = |compressed: u8, json_bytes: u64| {
        let parts =
            [&b"ZIQ_"[..], &[compressed, 16], &3_000_000u64.to_le_bytes(), &json_bytes.to_le_bytes(), b"{}"];
        folder.put("a.ziq", [parts.concat(), cs16(&ramp(9))].concat())
    };
    let read = replay(&ziq(0, 2));
    assert_eq!((read.samples, read.info.sample_rate), (ramp(9), 3e6));
    assert_unreadable(&ziq(1, 2), "compressed");
    assert_unreadable(&ziq(0, u64::MAX), "truncated");
}

#[test]
fn tables_pointers_and_pages_are_not_taken_for_samples_whatever_the_format() {
    let folder = Folder::new();
    let table = format!("I,Q\n{}", "-12, 3.5e-2\r\n".repeat(40));
    assert_refused(Reader::open(&folder.put("a.csv", table), &with_format("cs16")), "CSV");
    for (text, words) in
        [("version https://git-lfs.github.com/spec/v1\n", "LFS"), ("<!DOCTYPE html>", "web page")]
    {
        assert_unreadable(&folder.put_pair(&metadata(json!({}), json!([])), text.as_bytes()), words);
        assert_unreadable(&folder.put("a.cf32", text), words);
    }
}

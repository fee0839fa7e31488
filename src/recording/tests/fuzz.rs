//! Good files, damaged at random. Each must be refused in one line, or deliver what it announces.
//!
//! `TUTTI_FUZZ_ROUNDS` makes the run longer.

use super::archive::tar_of;
use super::wav::{auxi, by_hound, chunk, ds64, header};
use super::*;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

const EDGES: [u64; 10] = [0, 1, 2, 7, 0xffff, 1 << 31, 0xffff_ffff, 1 << 32, u64::MAX >> 1, u64::MAX];
const WORDS: [&str; 12] =
    ["-1", "0.5", "1e400", "1e19", "null", "true", "[]", "{}", "\"\"", "\"é\\n\"", "\"nan\"", "[\n1]"];

fn mutate(bytes: &mut Vec<u8>, rng: &mut Xoshiro256PlusPlus) {
    let at = rng.random_range(0..=bytes.len());
    let until = |count: usize| (at + count).min(bytes.len());
    let edge = EDGES[rng.random_range(0..EDGES.len())];
    let (range, new) = match rng.random_range(0..9) {
        0 => (at..bytes.len(), Vec::new()),
        1 => (at..until(rng.random_range(1..16)), Vec::new()),
        2 => (at..at, bytes[at..until(rng.random_range(1..64))].to_vec()),
        3 | 4 => (at..until(1), vec![rng.random()]),
        5 | 6 => {
            let width = 1 << rng.random_range(1..4);
            (at..until(width), edge.to_le_bytes()[..width].to_vec())
        }
        // Replacing a whole JSON value gets past the syntax check.
        kind => {
            let find = |from, wanted: &[u8]| (from..bytes.len()).find(|&n| wanted.contains(&bytes[n]));
            let colon = (at..bytes.len()).find(|&n| bytes[n..].starts_with(b"\":"));
            let start = colon.map_or(at, |colon| colon + 2);
            let word =
                if kind == 7 { edge.to_string() } else { WORDS[rng.random_range(0..WORDS.len())].into() };
            (start..find(start, b",}").unwrap_or(start), word.into_bytes())
        }
    };
    bytes.splice(range, new);
}

fn fuzz(seeds: &[Vec<u8>], mut check: impl FnMut(Vec<u8>) -> crate::Result<()>) {
    let rounds = std::env::var("TUTTI_FUZZ_ROUNDS").map_or(2000, |text| text.parse().unwrap());
    let mut accepted = 0;
    for round in 0..rounds {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(round as u64);
        let mut bytes = seeds[round % seeds.len()].clone();
        for _ in 0..rng.random_range(1..4) {
            mutate(&mut bytes, &mut rng);
        }
        match check(bytes).map_err(|error| error.to_string()) {
            Ok(()) => accepted += 1,
            Err(line) => assert!(!line.contains(char::is_control) && line.len() < 900, "{round}: {line:?}"),
        }
    }
    assert!(accepted > rounds / 20, "only {accepted} of {rounds} mutants got through the parser");
}

/// Whatever opens must also read to its end.
fn check_file(folder: &Folder, name: &str, bytes: &[u8]) -> crate::Result<()> {
    let path = folder.path(name);
    // Some file systems flush a file that is truncated and written again.
    fs::remove_file(&path).ok();
    let reader = Reader::open(&folder.put(name, bytes), &ReadOptions { channel: Some(0), ..no_flags() })?;
    let read = drain(reader).unwrap();
    assert!(!read.samples.is_empty() && read.info.sample_rate.is_finite() && read.info.sample_rate > 0.0);
    assert!(read.info.frequency_hz.is_none_or(f64::is_finite));
    Ok(())
}

fn rich_metadata() -> Vec<u8> {
    let global = json!({
        "core:sample_rate": 1e6, "core:num_channels": 2, "core:offset": 5, "core:trailing_bytes": 3,
        "core:dataset": "a.sigmf-data", "core:extensions": [{ "name": "x", "optional": false }],
    });
    let captures = json!([
        { "core:sample_start": 5, "core:header_bytes": 2, "core:frequency": 1e9, "core:global_index": 9 },
        { "core:sample_start": 9, "core:header_bytes": 1, "core:global_index": 99, "tutti:lost_samples": 4 },
        { "core:sample_start": 9, "core:frequency": 2e9, "core:global_index": 999 },
    ]);
    let mut root = metadata(global, captures);
    root["annotations"] = json!([
        { "core:sample_start": 6, "core:sample_count": 2 },
        { "core:sample_start": 7, "core:label": "user 0", "core:generator": "tutti" },
    ]);
    root.to_string().into_bytes()
}

#[test]
fn wav() {
    let folder = Folder::new();
    let xml = chunk(b"auxi", br#"<a RadioCenterFreq="1e9"/>"#);
    let seeds = [
        by_hound(4, 24, hound::SampleFormat::Int, &ramp(4)),
        [header(b"RIFF", &auxi(1), 16), cs16(&ramp(4)), chunk(b"LIST", b"odd")].concat(),
        [header(b"RF64", &ds64(16), u32::MAX), cs16(&ramp(4)), xml].concat(),
    ];
    fuzz(&seeds, |bytes| check_file(&folder, "a.wav", &bytes));
}

#[test]
fn sdriq() {
    let folder = Folder::new();
    fuzz(&[16, 24].map(|bits| raw::sdriq(bits, &cs16(&ramp(4)))), |mut bytes| {
        if bytes.len() > 32 {
            let crc = crc32fast::hash(&bytes[..28]);
            bytes[28..32].copy_from_slice(&crc.to_le_bytes());
        }
        check_file(&folder, "a.sdriq", &bytes)
    });
}

#[test]
fn sigmf_metadata() {
    let folder = Folder::new();
    folder.put("a.sigmf-data", cs16(&ramp(40)));
    let seeds = [rich_metadata(), fs::read(fixture("python.sigmf-meta")).unwrap()];
    fuzz(&seeds, |bytes| check_file(&folder, "a.sigmf-meta", &bytes));
}

#[test]
fn archives() {
    let folder = Folder::new();
    let ours = tar_of(&[("d/a.sigmf-meta", &rich_metadata()), ("d/a.sigmf-data", &cs16(&ramp(40)))]);
    let seeds = [ours, fs::read(fixture("python.sigmf")).unwrap()].map(|mut bytes| {
        bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).unwrap() + 1);
        bytes
    });
    fuzz(&seeds, |mut bytes| {
        for block in bytes.as_chunks_mut::<512>().0.iter_mut().filter(|block| sniff::is_tar(&block[..])) {
            let mut header = tar::Header::from_byte_slice(block).clone();
            header.set_cksum();
            *block = *header.as_bytes();
        }
        check_file(&folder, "a.sigmf", &bytes)
    });
}

#[test]
fn annotating() {
    let frames = [Annotation { sample_start: 900, sample_count: 9, label: "new".into(), comment: "".into() }];
    fuzz(&[rich_metadata()], |bytes| {
        let text = String::from_utf8_lossy(&bytes);
        let once = crate::recording::sigmf::merge(&text, &frames).map_err(crate::Error::Run)?;
        assert_eq!(crate::recording::sigmf::merge(&once, &frames).as_ref(), Ok(&once));
        if let Ok(mut old) = serde_json::from_str::<Value>(&text) {
            let mut new: Value = serde_json::from_str(&once).unwrap();
            let (kept, all) = (old["annotations"].take(), new["annotations"].take());
            let (kept, all) = (kept.as_array().map_or(&[][..], Vec::as_slice), all.as_array().unwrap());
            assert!(
                old == new && all.len() == kept.len() + 1 && kept.iter().all(|entry| all.contains(entry))
            );
            let starts: Vec<_> = all.iter().filter_map(|entry| entry["core:sample_start"].as_u64()).collect();
            assert!(starts.is_sorted());
        }
        Ok(())
    });
}

#[test]
fn names_and_first_bytes() {
    let seeds = ["gqrx_1_2_433920000_1800000_fc.raw", "a-1-433_92MHz-2MSps.complex", "g_1.5M_250k_3Hz.cu8"];
    fuzz(&seeds.map(Vec::from), |bytes| {
        let hints = names::hints(Path::new(&*String::from_utf8_lossy(&bytes)));
        assert!(hints.sample_rate.iter().chain(&hints.frequency_hz).all(|&hz| hz > 0.0 && hz <= MAX_HZ));
        sniff::refuse_foreign(&[&b"\xff\xfe"[..], &bytes].concat(), false)
            .and(sniff::refuse_foreign(&bytes, false))
            .map_err(crate::Error::Run)
    });
}

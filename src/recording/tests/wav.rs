use super::*;
use hound::{SampleFormat, WavSpec, WavWriter};
use std::io::{Cursor, Write};

pub fn by_hound(channels: u16, bits: u16, sample_format: SampleFormat, samples: &[Complex32]) -> Vec<u8> {
    let mut bytes = Cursor::new(Vec::new());
    let spec = WavSpec { channels, sample_rate: 2_500_000, bits_per_sample: bits, sample_format };
    let mut writer = WavWriter::new(&mut bytes, spec).unwrap();
    for value in samples.iter().flat_map(|z| [z.re, z.im]) {
        match sample_format {
            SampleFormat::Float => writer.write_sample(value),
            SampleFormat::Int => writer.write_sample((value * 2f32.powi(i32::from(bits) - 1)) as i32),
        }
        .unwrap();
    }
    writer.finalize().unwrap();
    bytes.into_inner()
}

pub fn chunk(id: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [&id[..], &(body.len() as u32).to_le_bytes(), body, &[0][..body.len() % 2]].concat()
}

/// Hound's 16-bit header with other chunks before the data and a data length of our choice.
pub fn header(magic: &[u8; 4], chunks: &[u8], data_bytes: u32) -> Vec<u8> {
    let plain = by_hound(2, 16, SampleFormat::Int, &[]);
    [&magic[..], &plain[4..12], chunks, &plain[12..40], &data_bytes.to_le_bytes()].concat()
}

pub fn ds64(data_bytes: u64) -> Vec<u8> {
    chunk(b"ds64", &[&[0; 8][..], &data_bytes.to_le_bytes(), &[0; 12]].concat())
}

pub fn auxi(hz: u32) -> Vec<u8> {
    chunk(b"auxi", &[&[7; 32][..], &hz.to_le_bytes(), &[0; 28]].concat())
}

#[test]
fn other_writers_files_are_read_at_every_width() {
    let folder = Folder::new();
    let integers = [8, 16, 24, 32].map(|bits| by_hound(2, bits, SampleFormat::Int, &ramp(16)));
    let floats =
        [by_hound(2, 32, SampleFormat::Float, &ramp(16)), fs::read(fixture("scipy-f64.wav")).unwrap()];
    for bytes in integers.iter().chain(&floats) {
        // The header counts, not the extension.
        let read = replay(&folder.put("HackRF_433920kHz_IQ.cf32", bytes));
        assert_eq!((read.samples, read.info.damage), (ramp(16), None));
        assert_eq!((read.info.sample_rate, read.info.frequency_hz), (2.5e6, Some(433.92e6)));
    }
}

#[test]
fn channels_come_in_pairs() {
    let folder = Folder::new();
    let with = |channels| folder.put("a.wav", by_hound(channels, 16, SampleFormat::Int, &ramp(6)));
    assert_unreadable(&with(1), "mono");
    assert_unreadable(&with(3), "has 3 WAV channels");
    assert_unreadable(&with(4), "--channel, from 0 to 1");
    let second = replay_with(&with(4), &ReadOptions { channel: Some(1), ..no_flags() });
    assert_eq!(second.samples, [1, 3, 5].map(|n| ramp(6)[n]));
}

#[test]
fn other_chunks_are_not_samples_and_auxi_gives_the_frequency() {
    let folder = Folder::new();
    let data = cs16(&ramp(10));
    let xml = r#"<?xml version="1.0"?><Definition RadioCenterFreq="7100000"/>"#;
    let xml = chunk(b"auxi", &xml.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let odd = chunk(b"LIST", b"odd");
    for parts in [
        [header(b"RIFF", &[odd.clone(), auxi(7_100_000)].concat(), 40), data.clone(), odd.clone()],
        [header(b"RIFF", &odd, 40), data.clone(), auxi(7_100_000)],
        [header(b"RF64", &[ds64(40), xml].concat(), u32::MAX), data.clone(), odd[..11].to_vec()],
    ] {
        let read = replay(&folder.put("a_1MHz.wav", parts.concat()));
        assert_eq!((read.samples, read.info.frequency_hz, read.info.damage), (ramp(10), Some(7.1e6), None));
    }
}

#[test]
fn false_lengths_are_read_to_the_end_with_a_warning() {
    let folder = Folder::new();
    for (header, words) in [
        (header(b"RIFF", &[], 0), "never given the length"),
        (header(b"RIFF", &[], u32::MAX), "never given the length"),
        (header(b"RIFF", &[], 40), "where its WAV header says 40"),
        (header(b"RIFF", &[], 800), "it has 400 of its 800 bytes"),
        (header(b"RF64", &ds64(0), u32::MAX), "never given the length"),
        (header(b"RF64", &ds64(u64::MAX), u32::MAX), "is truncated"),
    ] {
        let read = replay(&folder.put("a.wav", [header, cs16(&ramp(100))].concat()));
        assert_eq!(read.samples, ramp(100));
        assert_damaged(&read, words);
    }
}

#[test]
fn broken_headers_get_one_line() {
    let folder = Folder::new();
    let good = [header(b"RIFF", &[], 8), cs16(&ramp(2))].concat();
    let patched = |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    for (bytes, words) in [
        (good[..30].to_vec(), "ends before its data chunk"),
        (good[..44].to_vec(), "holds no samples"),
        (patched(12, b"fmx "), "no fmt chunk"),
        (patched(20, &[0x55]), "encoding 0x55"),
        (patched(24, &[0; 4]), "--rate"),
        (header(b"RIFF", &chunk(b"JUNK", &[]).repeat(2000), 0), "limit of 1024"),
    ] {
        assert_unreadable(&folder.put("a.wav", bytes), words);
    }
}

/// The files are sparse, and only their headers are read.
#[cfg(unix)]
#[test]
fn lengths_past_4_gib_are_right_in_rf64_and_when_wrapped() {
    let folder = Folder::new();
    let samples = (1u64 << 30) + 10;
    let options = WriteOptions { sample_rate: 1e7, ..Default::default() };
    let ours = crate::recording::wav::Header::new(Format::CS16, &options).unwrap();
    let rf64 = ours.bytes(Some(samples));
    assert_eq!(rf64.len(), ours.bytes(None).len());
    assert_eq!(rf64[..20], *b"RF64\xff\xff\xff\xffWAVEds64\x1c\0\0\0");
    let sizes = [rf64.len() as u64 + 4 * samples - 8, 4 * samples, samples];
    assert_eq!(rf64[20..44], sizes.map(u64::to_le_bytes).concat());
    for header in [rf64, header(b"RIFF", &[], 40)] {
        let path = folder.put("a.wav", &header);
        let mut file = fs::File::options().append(true).open(&path).unwrap();
        file.set_len(header.len() as u64 + 4 * samples).unwrap();
        file.write_all(&chunk(b"LIST", b"behind the data")).unwrap();
        let info = Reader::open(&path, &no_flags()).unwrap().info().clone();
        assert_eq!((info.total_samples, info.damage), (Some(samples), None));
    }
}

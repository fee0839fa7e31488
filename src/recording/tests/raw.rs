use super::*;
use crate::stream::CHUNK_SAMPLES;

#[test]
fn a_file_of_several_chunks_is_read_whole() {
    let samples = ramp(2 * CHUNK_SAMPLES + 5);
    let read = replay(&Folder::new().put("long.CS16", cs16(&samples)));
    assert!(read.samples == samples && read.gaps.is_empty());
    assert_eq!(read.info.to_string(), "raw, cs16 (file name), 10 MS/s (assumed), 65541 samples, 0.007 s");
}

#[test]
fn recorders_names_give_format_rate_and_frequency() {
    for (name, sample_format, sample_rate, frequency_hz) in [
        ("gqrx_20240131_120000_433920000_1800000_fc.raw", "cf32", Some(1.8e6), Some(433.92e6)),
        ("g001_433.92M_250k.cu8", "cu8", Some(250e3), Some(433.92e6)),
        ("air_2.45G_10M.cfile", "cf32", Some(10e6), Some(2.45e9)),
        ("HackRF-20240131_120000-433_92MHz-2_5MSps-2MHz.complex16s", "cs8", Some(2.5e6), Some(433.92e6)),
        ("RTL-SDR-20240131_120000-868MHz-250KSps.complex16u", "cu8", Some(250e3), Some(868e6)),
        ("USRP-20240131_120000-2_45GHz-1MSps.complex32s", "cs16", Some(1e6), Some(2.45e9)),
        ("HackRF_20240131_120000Z_2450000kHz_IQ.wav", "", None, Some(2.45e9)),
        ("baseband_100000000Hz_12-00-00_31-01-2024.wav", "", None, Some(100e6)),
        ("SDRSharp_20240131_120000Z_14200000Hz_IQ.wav", "", None, Some(14.2e6)),
        ("air-f2.450000e+09-s2.000000e+07-t20240131120000.cfile", "cf32", Some(20e6), Some(2.45e9)),
        ("2024-01-31_12-00-00_2400000SPS_137100000Hz.cs16", "cs16", Some(2.4e6), Some(137.1e6)),
        ("BBD_0001.C8", "cs8", None, None),
        ("blade.sc16q11", "cs16", None, None),
        ("capture_sc16.dat", "cs16", None, None),
        ("air.cf32.bin", "cf32", None, None),
        ("cs8_to_cf32.bin", "", None, None),
        ("room_c8_complex.bin", "", None, None),
        ("take-1_10MSps.complex", "cf32", Some(10e6), None),
        ("uplink_fc915mhz_fs2.4msps", "", Some(2.4e6), Some(915e6)),
        ("2450MHz_20MHz.cf64", "cf64", None, None),
        ("air_10M.cs8", "cs8", None, None),
        ("radiated_dot11n_6.5mbps.cs16", "cs16", None, None),
        ("10Msps/usrp_samples.dat", "", None, None),
    ] {
        let expected = names::NameHints { format: sample_format.parse().ok(), sample_rate, frequency_hz };
        assert_eq!(names::hints(Path::new(name)), expected, "{name}");
    }
}

#[test]
fn flags_come_before_metadata_and_metadata_before_the_name() {
    let folder = Folder::new();
    folder.put("a_433MHz_1Msps.sigmf-data", cs16(&ramp(8)));
    let text = metadata(json!({ "core:sample_rate": 2e6 }), json!([])).to_string();
    let path = folder.put("a_433MHz_1Msps.sigmf-meta", text);
    let line = replay(&path).info.to_string();
    assert!(line.starts_with("SigMF, cs16 (metadata), 2 MS/s (metadata), centre 433 MHz (file name), 8 s"));
    let flags =
        ReadOptions { format: format("cs8"), sample_rate: Some(3e6), frequency_hz: Some(1e9), ..no_flags() };
    let line = replay_with(&path, &flags).info.to_string();
    assert!(line.starts_with("SigMF, cs8 (flag), 3 MS/s (flag), centre 1 GHz (flag), 16 s"));
}

#[test]
fn unusable_files_and_flags_get_one_line() {
    let folder = Folder::new();
    assert_unreadable(&folder.path("none.cf32"), "none.cf32: no such file");
    assert_unreadable(&folder.path(""), "is a folder");
    assert_unreadable(&folder.put("empty.cf32", ""), "is empty");
    assert_unreadable(&folder.put("stub.cf32", [1; 7]), "less than one cf32 sample");
    for name in ["a.raw", "a.dat", "a.bin", "a.iq", "a", "b.wav", "b.sigmf"] {
        assert_unreadable(&folder.put(name, cs16(&ramp(99))), "give --format");
    }
    let path = folder.put("a.cs16", cs16(&ramp(9)));
    for (options, words) in [
        (ReadOptions::default(), "give --rate"),
        (ReadOptions { sample_rate: Some(-1.0), ..no_flags() }, "must be above 0"),
        (ReadOptions { frequency_hz: Some(f64::NAN), ..no_flags() }, "--freq"),
        (ReadOptions { channel: Some(1), ..no_flags() }, "has one channel"),
        (ReadOptions { recording: Some("b".into()), ..no_flags() }, "leave out --recording"),
    ] {
        assert_refused(Reader::open(&path, &options), words);
    }
}

#[test]
fn foreign_files_are_named_for_what_they_are() {
    let folder = Folder::new();
    let utf16: Vec<_> = "\u{feff}0.1, 0.2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (bytes, words) in [
        (&b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"[..], "is a PNG image"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\x03", "is gzip data"),
        (b"BZh91AY&SY\0\0\0\0\0\0", "unpack it first"),
        (b"\x93NUMPY\x01\0v\0{'descr'", "NumPy"),
        (b"\x09\x07\x02\0\x07rx_rate\x04\0\0\0", "GNU Radio meta file"),
        ("0.1, 0.2 µV\n".repeat(999).as_bytes(), "is text"),
        (&utf16, "is text"),
    ] {
        assert_unreadable(&folder.put("a.cf32", bytes), words);
    }
}

#[test]
fn quiet_or_odd_samples_are_not_taken_for_foreign() {
    let folder = Folder::new();
    for bytes in [[0; 64], [0x7f; 64], [0x7e; 64], [0x80; 64], [0xff; 64]] {
        assert_eq!(replay(&folder.put("a.cu8", bytes)).samples.len(), 32);
    }
    let stated = ReadOptions { format: format("cs8"), ..no_flags() };
    assert_eq!(replay_with(&folder.put("a.cs8", "only words"), &stated).samples.len(), 5);
}

#[test]
fn a_cut_last_sample_is_left_out_with_a_warning() {
    let read = replay(&Folder::new().put("a.cs16", &cs16(&ramp(10))[..39]));
    assert_eq!(read.samples, ramp(9));
    assert_damaged(&read, "cut off after byte 3");
}

#[test]
fn a_file_that_shrinks_is_an_error() {
    let folder = Folder::new();
    let reader = Reader::open(&folder.put("a.cs16", cs16(&ramp(10))), &no_flags()).unwrap();
    folder.put("a.cs16", cs16(&ramp(5)));
    assert_refused(drain(reader), "became shorter");
}

pub fn sdriq(bits: u32, data: &[u8]) -> Vec<u8> {
    let (rate, hz, time) = (2_000_000u32, 5_800_000_000u64, 1_700_000_000_000u64);
    let header =
        [&rate.to_le_bytes()[..], &hz.to_le_bytes(), &time.to_le_bytes(), &bits.to_le_bytes(), &[0; 4]]
            .concat();
    [&header[..], &crc32fast::hash(&header).to_le_bytes(), data].concat()
}

#[test]
fn sdrangel_files_are_read_at_both_widths() {
    let folder = Folder::new();
    let values = ramp(20).into_iter().flat_map(|z| [z.re, z.im]);
    let wide: Vec<_> = values.flat_map(|x| ((x * 8_388_608.0) as i32).to_le_bytes()).collect();
    for bytes in [sdriq(16, &cs16(&ramp(20))), sdriq(24, &wide)] {
        let read = replay(&folder.put("a.sdriq", bytes));
        assert_eq!(
            (read.samples, read.info.sample_rate, read.info.frequency_hz),
            (ramp(20), 2e6, Some(5.8e9))
        );
    }
    let mut damaged = sdriq(24, &wide);
    damaged[1] ^= 1;
    let path = folder.put("a.sdriq", &damaged);
    assert_unreadable(&path, "--format cs16 or cs24in32");
    let read = replay_with(&path, &ReadOptions { format: format("cs24in32"), ..no_flags() });
    assert_eq!((read.samples, read.info.sample_rate_origin), (ramp(20), Origin::Assumed));
    assert_unreadable(&folder.put("a.sdriq", &damaged[..20]), "is truncated");
}

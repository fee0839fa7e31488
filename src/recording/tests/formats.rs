use super::*;

/// In the order of `datatypes.bin`.
const DATATYPES: [&str; 14] = [
    "cf64_le", "cf64_be", "cf32_le", "cf32_be", "ci32_le", "ci32_be", "ci16_le", "ci16_be", "cu32_le",
    "cu32_be", "cu16_le", "cu16_be", "ci8", "cu8",
];

fn encoded(name: &str, samples: &[Complex32]) -> Vec<u8> {
    let mut bytes = vec![0xaa; 999];
    format(name).unwrap().encode(samples, &mut bytes);
    bytes
}

#[test]
fn every_sigmf_datatype_agrees_with_numpy() {
    let folder = Folder::new();
    let all = fs::read(fixture("datatypes.bin")).unwrap();
    let mut rest = &all[..];
    for name in DATATYPES {
        let format = format(name).unwrap();
        let bytes = rest.split_off(..16 * format.sample_bytes()).unwrap();
        let path = folder.put_pair(&metadata(json!({ "core:datatype": name }), json!([])), bytes);
        assert_eq!(replay(&path).samples, ramp(16), "{name}");
        assert_eq!(encoded(name, &ramp(16)), bytes, "{name}");
        assert_eq!(format.sigmf_datatype().unwrap(), name);
        assert_eq!(format.to_string().parse(), Ok(format));
    }
    assert!(rest.is_empty());
}

#[test]
fn integers_round_and_saturate() {
    let steps = [0.49, 0.51, -0.51, -1.49, 126.6, 128.0, -129.0, 1e30, f32::NEG_INFINITY, f32::NAN];
    let samples: Vec<_> = steps.chunks(2).map(|pair| Complex32::new(pair[0], pair[1]) / 128.0).collect();
    let expected = [0i8, 1, -1, -1, 127, 127, -128, 127, -128, 0];
    assert_eq!(encoded("cs8", &samples), expected.map(i8::cast_unsigned));
    assert_eq!(encoded("cu8", &samples), expected.map(|step| (i16::from(step) + 128) as u8));

    let beyond = [Complex32::new(2.0, -2.0)];
    assert_eq!(encoded("cs16", &beyond), [0xff, 0x7f, 0, 0x80]);
    assert_eq!(encoded("cu16_be", &beyond), [0xff, 0xff, 0, 0]);
    assert_eq!(encoded("cs24", &beyond), [0xff, 0xff, 0x7f, 0, 0, 0x80]);
    assert_eq!(encoded("cs32", &beyond), [0xff, 0xff, 0xff, 0x7f, 0, 0, 0, 0x80]);
    assert_eq!(encoded("cf32", &beyond), [2f32.to_le_bytes(), (-2f32).to_le_bytes()].concat());
}

#[test]
fn aliases_name_the_same_format() {
    for (alias, name) in [("fc32", "cf32"), ("SC16", "cs16"), ("ci8_be", "cs8"), ("complex32u", "cu16")] {
        assert_eq!(format(alias).unwrap().to_string(), name);
    }
    for name in ["", "rf32_le", "s16", "wav", "cf32_"] {
        assert!(name.parse::<Format>().unwrap_err().contains("cf32, cf64, cs16"));
    }
}

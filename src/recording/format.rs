//! How one complex sample is stored, I before Q, and its conversion in bulk.
//!
//! An integer of `n` bits has full scale `2^(n-1)`, which is also the zero of an unsigned one.

use num_complex::Complex32;
use std::fmt;
use std::str::FromStr;

/// The number type of I and of Q.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Component {
    F64,
    F32,
    I32,
    /// Three bytes, as in WAV.
    I24,
    /// 24 bits at the low end of four bytes, as SDRangel stores them.
    I24In32,
    I16,
    I8,
    U32,
    U16,
    U8,
}
use Component::*;

/// SigMF's spellings come first; the two 24-bit types are not SigMF's.
const COMPONENTS: [(&str, Component); 10] = [
    ("cf64", F64),
    ("cf32", F32),
    ("ci32", I32),
    ("ci16", I16),
    ("ci8", I8),
    ("cu32", U32),
    ("cu16", U16),
    ("cu8", U8),
    ("ci24", I24),
    ("ci24in32", I24In32),
];

/// Other tools' names, good as flags and as extensions. URH counts the bits of I and Q together.
const ALIASES: [(Component, &[&str]); 9] = [
    (F64, &["fc64", "complex128"]),
    (F32, &["fc32", "cfile", "complex", "complex64"]),
    (I32, &["cs32", "sc32"]),
    (I24, &["cs24"]),
    (I24In32, &["cs24in32"]),
    (I16, &["cs16", "sc16", "c16", "sc16q11", "complex32s"]),
    (I8, &["cs8", "sc8", "c8", "sc8q7", "complex16s"]),
    (U16, &["complex32u"]),
    (U8, &["uc8", "complex16u"]),
];

/// The type and byte order of stored samples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    component: Component,
    big_endian: bool,
}

impl Format {
    pub const CF32: Self = Self::little_endian(F32);
    pub const CS16: Self = Self::little_endian(I16);

    pub(super) const fn little_endian(component: Component) -> Self {
        Self { component, big_endian: false }
    }

    /// The bytes of I and Q together.
    pub fn sample_bytes(self) -> usize {
        match self.component {
            F64 => 16,
            F32 | I32 | U32 | I24In32 => 8,
            I24 => 6,
            I16 | U16 => 4,
            I8 | U8 => 2,
        }
    }

    /// Whether values beyond ±1 are clipped.
    pub fn is_integer(self) -> bool {
        !matches!(self.component, F32 | F64)
    }

    /// The value of `core:datatype`, if SigMF has this format.
    pub(super) fn sigmf_datatype(self) -> Option<String> {
        match self.component {
            I24 | I24In32 => None,
            I8 | U8 => Some(self.stem().into()),
            _ => Some(format!("{}_{}", self.stem(), if self.big_endian { "be" } else { "le" })),
        }
    }

    fn stem(self) -> &'static str {
        COMPONENTS.iter().find(|(_, component)| *component == self.component).map_or("", |(name, _)| name)
    }

    /// Replaces `samples` with the whole samples in `bytes`.
    pub fn decode(self, bytes: &[u8], samples: &mut Vec<Complex32>) {
        samples.resize(bytes.len() / self.sample_bytes(), Complex32::ZERO);
        let values = bytemuck::cast_slice_mut(samples);
        match self.component {
            F64 => self.unpack(bytes, values, |raw| f64::from_le_bytes(raw) as f32),
            F32 => self.unpack(bytes, values, f32::from_le_bytes),
            I32 => self.unpack(bytes, values, |raw| i32::from_le_bytes(raw) as f32 / scale(32)),
            I24 => {
                self.unpack(bytes, values, |[a, b, c]| i32::from_le_bytes([0, a, b, c]) as f32 / scale(32))
            }
            I24In32 => self.unpack(bytes, values, |raw| i32::from_le_bytes(raw) as f32 / scale(24)),
            I16 => self.unpack(bytes, values, |raw| f32::from(i16::from_le_bytes(raw)) / scale(16)),
            I8 => self.unpack(bytes, values, |raw| f32::from(i8::from_le_bytes(raw)) / scale(8)),
            U32 => self.unpack(bytes, values, |raw| (i32::from_le_bytes(raw) ^ i32::MIN) as f32 / scale(32)),
            U16 => self.unpack(bytes, values, |raw| f32::from(u16::from_le_bytes(raw)) / scale(16) - 1.0),
            U8 => self.unpack(bytes, values, |[raw]| f32::from(raw) / scale(8) - 1.0),
        }
    }

    /// Replaces `bytes` with `samples`. Integers round and saturate, and NaN becomes zero.
    pub fn encode(self, samples: &[Complex32], bytes: &mut Vec<u8>) {
        bytes.resize(samples.len() * self.sample_bytes(), 0);
        let values = bytemuck::cast_slice(samples);
        match self.component {
            F64 => self.pack(values, bytes, |value| f64::from(value).to_le_bytes()),
            F32 => self.pack(values, bytes, f32::to_le_bytes),
            I32 => self.pack(values, bytes, |value| quantise(value, 32).to_le_bytes()),
            I24 => self.pack(values, bytes, |value| {
                let [low, middle, high, _] = quantise(value, 24).to_le_bytes();
                [low, middle, high]
            }),
            I24In32 => self.pack(values, bytes, |value| quantise(value, 24).to_le_bytes()),
            I16 => self.pack(values, bytes, |value| (quantise(value, 16) as i16).to_le_bytes()),
            I8 => self.pack(values, bytes, |value| [quantise(value, 8) as u8]),
            U32 => self.pack(values, bytes, |value| (quantise(value, 32) ^ i32::MIN).to_le_bytes()),
            U16 => self.pack(values, bytes, |value| (quantise(value, 16) as i16 ^ i16::MIN).to_le_bytes()),
            U8 => self.pack(values, bytes, |value| [(quantise(value, 8) as i8 ^ i8::MIN) as u8]),
        }
    }

    // The byte order is tested outside the loops, so that they vectorise.
    fn unpack<const N: usize>(self, bytes: &[u8], values: &mut [f32], from_le: impl Fn([u8; N]) -> f32) {
        let pairs = values.iter_mut().zip(bytes.as_chunks().0);
        if self.big_endian {
            pairs.for_each(|(value, &raw)| *value = from_le(reversed(raw)));
        } else {
            pairs.for_each(|(value, &raw)| *value = from_le(raw));
        }
    }

    fn pack<const N: usize>(self, values: &[f32], bytes: &mut [u8], to_le: impl Fn(f32) -> [u8; N]) {
        let pairs = bytes.as_chunks_mut().0.iter_mut().zip(values);
        if self.big_endian {
            pairs.for_each(|(raw, &value)| *raw = reversed(to_le(value)));
        } else {
            pairs.for_each(|(raw, &value)| *raw = to_le(value));
        }
    }
}

#[inline]
fn reversed<const N: usize>(mut bytes: [u8; N]) -> [u8; N] {
    bytes.reverse();
    bytes
}

#[inline]
const fn scale(bits: u32) -> f32 {
    (1u32 << (bits - 1)) as f32
}

/// The nearest signed integer of `bits` bits.
#[inline]
fn quantise(value: f32, bits: u32) -> i32 {
    // Adding 1.5 * 2^52 leaves the rounded integer in the low bits of a double. Unlike `round`,
    // which is a library call on baseline x86-64, this vectorises.
    const ROUNDER: f64 = (3u64 << 51) as f64;
    let full_scale = f64::from(scale(bits));
    let scaled = f64::from(if value.is_nan() { 0.0 } else { value }) * full_scale;
    (scaled.clamp(-full_scale, full_scale - 1.0) + ROUNDER).to_bits() as i32
}

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_ascii_lowercase();
        let (stem, big_endian) = match name.strip_suffix("_be") {
            Some(stem) => (stem, true),
            None => (name.strip_suffix("_le").unwrap_or(&name), false),
        };
        let by_name = COMPONENTS.iter().find(|(known, _)| *known == stem).map(|entry| entry.1);
        let by_alias = || ALIASES.iter().find(|(_, names)| names.contains(&stem)).map(|entry| entry.0);
        let component = by_name.or_else(by_alias).ok_or_else(|| {
            let hint = match stem {
                "wav" | "sigmf" | "sdriq" => "the file's extension chooses the container; for its samples ",
                _ => "",
            };
            format!(
                "{text:?} is not a complex sample format; {hint}use cf32, cf64, cs16, cs8, cu8 or a SigMF \
                 datatype such as ci16_be"
            )
        })?;
        Ok(Self { component, big_endian: big_endian && !matches!(component, I8 | U8) })
    }
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}{}", self.stem().replace("ci", "cs"), if self.big_endian { "_be" } else { "" })
    }
}

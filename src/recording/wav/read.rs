//! Finding the samples in a WAV file whose lengths may be false.

use super::{AUXI_FREQUENCY_AT, ENCODINGS, UNKNOWN_LENGTH};
use crate::recording::bytes::{field, read_at};
use crate::recording::layout::{Layout, MAX_CHANNELS};
use crate::recording::{Format, Parsed};
use crate::settings::decode_text;
use std::fs::File;

/// Real files have fewer than ten.
const MAX_CHUNKS: usize = 1024;
/// Enough of any chunk that we look into.
const BODY_BYTES: u64 = 16 << 10;
const RIFF_HEADER_BYTES: u64 = 12;
const CHUNK_HEADER_BYTES: u64 = 8;
/// The format tag that defers to a sub-format.
const EXTENSIBLE: u16 = 0xfffe;

#[derive(Clone, Copy)]
struct RiffChunk {
    id: [u8; 4],
    start: u64,
    length: u64,
}

impl RiffChunk {
    /// The chunk whose header is at `position`, if the bytes there look like one.
    fn at(file: &File, position: u64) -> Parsed<Option<Self>> {
        let header = read_at(file, position, CHUNK_HEADER_BYTES)?;
        let id =
            field(&header, 0).filter(|id: &[u8; 4]| id.iter().all(|letter| (b' '..=b'~').contains(letter)));
        Ok(id.zip(field(&header, 4)).map(|(id, length)| Self {
            id,
            start: position + CHUNK_HEADER_BYTES,
            length: u32::from_le_bytes(length).into(),
        }))
    }

    /// Where the next chunk begins: odd lengths are padded.
    fn next(self) -> u64 {
        self.start + self.length + self.length % 2
    }
}

/// The layout of a file of `file_bytes` that begins like a WAV file.
pub fn layout(file: &File, file_bytes: u64, asked: Option<Format>) -> Parsed<Layout> {
    let (mut chunks, mut data) = chunks_up_to_data(file, file_bytes)?;
    let body = |chunks: &[RiffChunk], id: &[u8; 4]| {
        let chunk = chunks.iter().find(|chunk| chunk.id == *id);
        chunk.map(|chunk| read_at(file, chunk.start, chunk.length.min(BODY_BYTES))).transpose()
    };
    let long_length = body(&chunks, b"ds64")?.and_then(|ds64| field(&ds64, 8)).map(u64::from_le_bytes);
    let stated = long_length.filter(|_| data.length == u64::from(UNKNOWN_LENGTH)).unwrap_or(data.length);
    let available = file_bytes.saturating_sub(data.start);

    // A recorder that knows no RF64 lets the length wrap at 4 GiB.
    let mut believed = None;
    for length in (stated..=available).step_by(1 << 32).take(MAX_CHUNKS) {
        if let Some(trailer) = chunks_to_the_end(file, RiffChunk { length, ..data }, file_bytes)? {
            chunks.extend(trailer);
            believed = Some(length);
            break;
        }
    }
    data.length = believed.unwrap_or(available);

    let fmt = body(&chunks, b"fmt ")?.ok_or("is a damaged WAV file: it has no fmt chunk")?;
    let mut layout = Layout::plain("WAV", data.start..data.start + data.length);
    read_fmt(&fmt, asked, &mut layout)?;
    layout.frequency_hz = body(&chunks, b"auxi")?.and_then(|auxi| auxi_frequency(&auxi));
    layout.damage = believed.is_none().then(|| match stated {
        0 | 0xffff_ffff => "its WAV header was never given the length of the data".into(),
        _ if stated > available => format!("is truncated: it has {available} of its {stated} bytes of data"),
        _ => format!("has {available} bytes of data where its WAV header says {stated}"),
    });
    Ok(layout)
}

fn chunks_up_to_data(file: &File, file_bytes: u64) -> Parsed<(Vec<RiffChunk>, RiffChunk)> {
    let mut chunks = Vec::new();
    let mut position = RIFF_HEADER_BYTES;
    while chunks.len() < MAX_CHUNKS {
        if position + CHUNK_HEADER_BYTES > file_bytes {
            return Err("is truncated: the WAV file ends before its data chunk".into());
        }
        let chunk = RiffChunk::at(file, position)?
            .ok_or_else(|| format!("is a damaged WAV file: no chunk begins at byte {position}"))?;
        if chunk.id == *b"data" {
            return Ok((chunks, chunk));
        }
        position = chunk.next();
        chunks.push(chunk);
    }
    Err(format!("has more than the limit of {MAX_CHUNKS} WAV chunks before its data"))
}

/// The chunks behind `last`, if they end just where the file does, as samples hardly ever would.
fn chunks_to_the_end(file: &File, mut last: RiffChunk, file_bytes: u64) -> Parsed<Option<Vec<RiffChunk>>> {
    let mut chunks = Vec::new();
    while last.next() < file_bytes && chunks.len() < MAX_CHUNKS {
        let Some(chunk) = RiffChunk::at(file, last.next())? else { return Ok(None) };
        chunks.push(chunk);
        last = chunk;
    }
    Ok((last.start + last.length..=last.next()).contains(&file_bytes).then_some(chunks))
}

fn read_fmt(fmt: &[u8], asked: Option<Format>, layout: &mut Layout) -> Parsed<()> {
    const SHORT: &str = "is a damaged WAV file: its fmt chunk is too short";
    let word = |at| field(fmt, at).map(u16::from_le_bytes).ok_or(SHORT);
    let channels = word(2)?;
    let bits = word(14)?;
    let tag = if word(0)? == EXTENSIBLE { word(24)? } else { word(0)? };
    if channels == 1 {
        return Err("is a mono WAV file; IQ takes two channels".into());
    }
    if channels % 2 == 1 || !(1..=MAX_CHANNELS).contains(&u64::from(channels / 2)) {
        return Err(format!("has {channels} WAV channels; IQ takes 1 to {MAX_CHANNELS} pairs of them"));
    }
    // Fewer valid bits, such as 12 in 16, lie at the top and change nothing.
    let known = ENCODINGS.iter().find(|encoding| (encoding.0, encoding.1) == (tag, bits.div_ceil(8)));
    layout.format = known.map(|encoding| Format::little_endian(encoding.2));
    if layout.format.or(asked).is_none() {
        return Err(format!(
            "has WAV encoding {tag:#x} with {bits} bits, not plain integers or floats; if that is false, give \
             --format"
        ));
    }
    layout.channels = usize::from(channels / 2);
    layout.sample_rate = Some(u32::from_le_bytes(field(fmt, 4).ok_or(SHORT)?).into());
    Ok(())
}

/// The chunk is binary in SpectraVue's, HDSDR's and SDRuno's files, and XML in SDR Console's.
fn auxi_frequency(auxi: &[u8]) -> Option<f64> {
    let hz = match decode_text(auxi).ok().filter(|text| text.starts_with('<')) {
        Some(xml) => xml.split_once("RadioCenterFreq=\"")?.1.split_once('"')?.0.parse().ok()?,
        None => f64::from(u32::from_le_bytes(field(auxi, AUXI_FREQUENCY_AT)?)),
    };
    (hz > 0.0).then_some(hz)
}

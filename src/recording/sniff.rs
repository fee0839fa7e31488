//! Recognising, from its first bytes, a file that does not hold bare samples.

use super::Parsed;

/// How much of a file's beginning is looked at.
pub const HEAD_BYTES: usize = 4096;

const COMPRESSED: &str = "; unpack it first";

/// Signatures, what they mean and what to do about it.
const SIGNATURES: [(&[u8], &str, &str); 16] = [
    (b"\x89PNG\r\n", "a PNG image", ""),
    (b"\xff\xd8\xff\xe0", "a JPEG image", ""),
    (b"\xff\xd8\xff\xe1", "a JPEG image", ""),
    (b"GIF8", "a GIF image", ""),
    (b"%PDF-", "a PDF document", ""),
    (b"\x7fELF", "a program", ""),
    (b"OggS", "Ogg audio", ""),
    (b"fLaC", "FLAC audio", "; convert it to WAV first"),
    (b"\x93NUMPY", "a NumPy array", "; save it with astype('complex64').tofile('name.cf32')"),
    (b"MATLAB ", "a MATLAB file", "; save I and Q in turn with fwrite as float32"),
    (b"\x89HDF\r\n", "an HDF5 file", ""),
    (b"\x1f\x8b\x08", "gzip data", COMPRESSED),
    (b"\xfd7zXZ\0", "xz data", COMPRESSED),
    (b"\x28\xb5\x2f\xfd", "Zstandard data", COMPRESSED),
    (b"PK\x03\x04", "a zip archive", COMPRESSED),
    (b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", COMPRESSED),
];

/// Whether `head` opens a WAV file of any size.
pub fn is_wav(head: &[u8]) -> bool {
    matches!(head.get(..4), Some(b"RIFF" | b"RF64" | b"BW64")) && head.get(8..12) == Some(b"WAVE")
}

/// Whether `head` opens a POSIX or GNU tar archive.
pub fn is_tar(head: &[u8]) -> bool {
    head.get(257..262) == Some(b"ustar")
}

/// Refuses what cannot be bare samples.
///
/// Samples can look like text or begin with a short signature by chance, so those two tests yield
/// to a user who has stated the format.
pub fn refuse_foreign(head: &[u8], format_stated: bool) -> Parsed<()> {
    let signed = SIGNATURES
        .iter()
        .find(|(signature, ..)| head.starts_with(signature) && !(format_stated && signature.len() < 4));
    let (kind, advice) = match signed {
        Some(&(_, kind, advice)) => (kind, advice),
        None if head.starts_with(b"BZh") && head.get(4..10) == Some(b"1AY&SY") => {
            ("bzip2 data", "; unpack it first (URH's .coco: tar xf)")
        }
        None if is_wav(head) || is_tar(head) => {
            ("a WAV file or an archive", "; give its name rather than a pipe")
        }
        None if has_gnu_radio_header(head) => {
            ("a GNU Radio meta file", "; record with a plain File Sink, or with detached headers")
        }
        None if !format_stated && is_text(head) => ("text", "; if it does hold samples, give --format"),
        None => return Ok(()),
    };
    Err(format!("is {kind}, not IQ samples{advice}"))
}

fn has_gnu_radio_header(head: &[u8]) -> bool {
    const HEADER_BYTES: usize = 149;
    head.windows(7).take(HEADER_BYTES).any(|word| word == b"rx_rate")
}

fn is_text(head: &[u8]) -> bool {
    let readable = |letter: char| !letter.is_control() || matches!(letter, '\t' | '\n' | '\r');
    if let [0xff, 0xfe, units @ ..] | [0xfe, 0xff, units @ ..] = head {
        let is_ascii = |&[a, b]: &[u8; 2]| a.min(b) == 0 && a.max(b).is_ascii() && readable(a.max(b).into());
        let units = units.as_chunks().0;
        return units.len() >= 4 && units.iter().filter(|unit| is_ascii(unit)).count() * 10 > units.len() * 9;
    }
    let text = match str::from_utf8(head) {
        Ok(text) => text,
        // The end of the head may fall inside a character.
        Err(cause) if cause.error_len().is_none() => {
            str::from_utf8(&head[..cause.valid_up_to()]).unwrap_or("")
        }
        Err(_) => "",
    };
    text.len() >= 8 && text.chars().all(readable) && text.contains([' ', '\n', ',', '"'])
}

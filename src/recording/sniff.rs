//! Recognising, from its first bytes, a file that does not hold bare samples.

use super::Parsed;

/// How much of a file's beginning is looked at.
pub const HEAD_BYTES: usize = 4096;

const COMPRESSED: &str = "; unpack it first";
const DOWNLOAD: &str = "; the download probably failed";
const EXPORT: &str = "; export the samples as SigMF, WAV or a raw file";
const FROM_CSV: &str = "; convert it, as with numpy.loadtxt(name, 'f4', delimiter=',').tofile('name.cf32')";
/// Samples never look like a table of numbers for this long.
const MIN_TABLE_BYTES: usize = 256;

/// What a repository or a web server gives in place of a file.
const STAND_INS: [(&[u8], &str, &str); 5] = [
    (b"version https://git-lfs", "a Git LFS pointer", "; fetch the real file with git lfs pull"),
    (b"/annex/objects/", "a git-annex pointer", "; fetch the real file with git annex get"),
    (b"<!DOCTYPE", "a web page", DOWNLOAD),
    (b"<!doctype", "a web page", DOWNLOAD),
    (b"<html", "a web page", DOWNLOAD),
];

/// Signatures, what they mean and what to do about it.
const SIGNATURES: [(&[u8], &str, &str); 25] = [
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
    (b"ZIQ_", "a ZIQ file", "; give its name rather than a pipe"),
    (b"ZIQ2", "SatDump's ZIQ2", EXPORT),
    (b"BLUEEEEI", "a MIDAS BLUE file", EXPORT),
    (b"BLUEIEEE", "a MIDAS BLUE file", EXPORT),
    (b"{TYPE:", "a Rohde & Schwarz waveform", EXPORT),
    (b"RSASIQHT", "a Tektronix SIQ file", EXPORT),
    (b"TDSm", "a LabVIEW TDMS file", EXPORT),
    (b"riff\x2e\x91\xcf\x11", "a Wave64 file", "; convert it to WAV or RF64 first"),
    (b"\xd4\xc3\xb2\xa1", "a packet capture", EXPORT),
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
        .chain(&STAND_INS)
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
        None if is_table(head) => ("text with columns of numbers (CSV)", FROM_CSV),
        None if !format_stated && is_text(head) => ("text", "; if it does hold samples, give --format"),
        None => return Ok(()),
    };
    Err(format!("is {kind}, not IQ samples{advice}"))
}

/// Refuses a pointer or a page that stands in for the samples.
pub fn refuse_stand_in(head: &[u8]) -> Parsed<()> {
    let is_signed = STAND_INS.iter().any(|(signature, ..)| head.starts_with(signature));
    if is_signed { refuse_foreign(head, true) } else { Ok(()) }
}

fn has_gnu_radio_header(head: &[u8]) -> bool {
    const HEADER_BYTES: usize = 149;
    head.windows(7).take(HEADER_BYTES).any(|word| word == b"rx_rate")
}

/// Lines of numbers, perhaps below a line of headings.
fn is_table(head: &[u8]) -> bool {
    let Some(first_line) = head.iter().position(|&byte| byte == b'\n') else { return false };
    let rows = &head[first_line + 1..];
    let is_numeric = |byte: &u8| byte.is_ascii_digit() || b"+-.eEij(),; \t\r\n".contains(byte);
    rows.len() >= MIN_TABLE_BYTES && rows.iter().all(is_numeric) && rows.iter().any(u8::is_ascii_digit)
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

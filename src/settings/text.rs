//! The one place where text files are read, however an editor saved them.

use crate::{Error, Result};
use std::io::Read;
use std::path::Path;

/// Reads a text file of at most `limit_bytes`; see [`decode_text`].
pub fn read_text(path: &Path, limit_bytes: u64) -> Result<String> {
    crate::files::note_input(path);
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limit_bytes + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::file(path, cause))?;
    if bytes.len() as u64 > limit_bytes {
        let limit_kib = limit_bytes / 1024;
        return Err(Error::file(
            path,
            format!("larger than the limit of {limit_kib} KiB for this kind of file"),
        ));
    }
    decode_text(&bytes).map_err(|problem| Error::file(path, problem))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end `\n`.
pub fn decode_text(bytes: &[u8]) -> std::result::Result<String, String> {
    let mut text = match bytes {
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes)?,
        // TOML and JSON open with an ASCII character, whose other UTF-16 byte is zero.
        [1..=127, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0, 1..=127, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|cause| {
                let line = line_at(bytes, cause.valid_up_to());
                format!("line {line} is not UTF-8 or UTF-16 text; if this is a text file, save it as UTF-8")
            })?
            .to_owned(),
    };
    // Old DOS tools end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

/// Parses TOML, reducing a syntax error to one line.
pub fn parse_toml(text: &str) -> std::result::Result<toml::Table, String> {
    text.parse().map_err(|cause: toml::de::Error| {
        let line = line_at(text.as_bytes(), cause.span().map_or(0, |span| span.start));
        let problem = text.lines().nth(line - 1).and_then(look_alike);
        let problem = problem.unwrap_or_else(|| cause.message().replace('\n', ", "));
        format!("line {line} is not valid TOML: {problem}")
    })
}

/// Names a character that web pages and word processors put in place of a plain one.
fn look_alike(line: &str) -> Option<String> {
    let mut in_string = false;
    let mut outside_strings = line.chars().filter(|&letter| {
        in_string ^= letter == '"';
        !in_string
    });
    let letter = outside_strings
        .find(|&letter| letter == '#' || !letter.is_ascii())
        .filter(|&letter| letter != '#')?;
    let (name, remedy) = match letter {
        '\u{a0}' | '\u{202f}' => ("a no-break space", "type a plain space"),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
            ("an invisible character", "delete it")
        }
        '\u{2018}'..='\u{201e}' => ("a curly quote", "type a straight one"),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "type a plain -"),
        _ if letter.is_whitespace() => ("an unusual space", "type a plain space"),
        _ => ("a character that is not ASCII", "only strings and comments may"),
    };
    Some(format!("it has {name} (U+{:04X}); {remedy}", u32::from(letter)))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> std::result::Result<String, String> {
    let (pairs, odd) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<std::result::Result<_, _>>()
        .ok()
        .filter(|_| odd.is_empty())
        .ok_or_else(|| "begins like UTF-16 text but is not; if this is a text file, save it as UTF-8".into())
}

fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let windows = "a = 1 # µs\r\nb = 2\r\n";
        for text in [windows.to_owned(), format!("\u{feff}{windows}")] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.into_bytes(), little, big] {
                assert_eq!(decode_text(&bytes).unwrap(), "a = 1 # µs\nb = 2\n");
            }
        }
    }

    #[test]
    fn errors_name_the_line() {
        assert!(decode_text(b"a = 1\n# \xb5s\n").unwrap_err().starts_with("line 2 "));
        assert!(parse_toml("a = 1\n\nb = = 2\n").unwrap_err().starts_with("line 3 "));
    }

    #[test]
    fn errors_name_a_character_that_only_looks_right() {
        for (line, name) in
            [("a =\u{a0}1", "U+00A0"), ("a = \u{201c}b\u{201d}", "curly"), ("a = \u{2212}1", "dash")]
        {
            assert!(parse_toml(line).unwrap_err().contains(name), "{line}");
        }
        assert!(!parse_toml("a = \"\u{a0}\" b # \u{a0}").unwrap_err().contains("U+"));
    }
}

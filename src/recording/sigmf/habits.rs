//! What other programs write in place of standard SigMF, and its mending.

use super::object::Object;
use std::borrow::Cow;

/// Under these keys GNU Radio's out-of-tree sinks, Python objects and MATLAB put the whole metadata.
const WRAPPERS: [&str; 3] = ["_metadata", "x_metadata", "metadata"];
/// Python's `json` writes these bare.
const NOT_NUMBERS: [&str; 3] = ["-Infinity", "Infinity", "NaN"];
/// MATLAB's field names have no colon, and none is a keyword.
const MATLAB_KEYS: [(&str, &str); 4] = [
    ("\"core_", "\"core:"),
    ("\"core0x3A", "\"core:"),
    ("\"tutti_", "\"tutti:"),
    ("\"xGlobal\"", "\"global\""),
];

/// `text` as standard JSON with standard keys. It is borrowed if it needed no mending.
pub fn mend(text: &str) -> Cow<'_, str> {
    let mut mended = as_json(text);
    if let Some(inner) = unwrapped(&mended) {
        mended = inner.to_owned();
    }
    if mended == text { Cow::Borrowed(text) } else { Cow::Owned(mended) }
}

fn unwrapped(text: &str) -> Option<&str> {
    let root = Object::parse(text).ok().filter(|root| root.raw("global").is_none())?;
    WRAPPERS.iter().find_map(|key| root.raw(key))
}

/// Goes through the tokens, so that what stands inside a string is left alone.
fn as_json(text: &str) -> String {
    // A writer in C may leave the zeros of its buffer behind.
    let mut rest = text.trim_end_matches('\0');
    let mut json = String::with_capacity(rest.len());
    while let Some(first) = rest.chars().next() {
        let mut length = first.len_utf8();
        if first == '"' {
            length = string_length(rest);
            let (string, after) = rest.split_at(length);
            let is_key = after.trim_start().starts_with(':');
            let renamed =
                MATLAB_KEYS.iter().find_map(|(theirs, ours)| Some((ours, string.strip_prefix(theirs)?)));
            match renamed.filter(|_| is_key) {
                Some((prefix, name)) => json.extend([*prefix, name]),
                None => json.push_str(string),
            }
        } else if let Some(word) = NOT_NUMBERS.iter().find(|word| rest.starts_with(**word)) {
            length = word.len();
            json.push_str("null");
        } else if first != ',' || !rest[1..].trim_start().starts_with([']', '}']) {
            json.push(first);
        }
        rest = &rest[length..];
    }
    json
}

/// The bytes of the string that opens `text`, with both quotes; all of `text` if it never ends.
fn string_length(text: &str) -> usize {
    let mut escaped = false;
    let closes = |byte: u8| {
        let was_escaped = escaped;
        escaped = !was_escaped && byte == b'\\';
        !was_escaped && byte == b'"'
    };
    text.bytes().skip(1).position(closes).map_or(text.len(), |end| end + 2)
}

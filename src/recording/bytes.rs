//! Small reads from binary headers, which may be cut off anywhere.

use super::Parsed;
pub use crate::files::describe;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

/// `count` bytes from `position` on, or as many as there are.
pub fn read_at(mut file: &File, position: u64, count: u64) -> Parsed<Vec<u8>> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(position))
        .and_then(|_| file.take(count).read_to_end(&mut bytes))
        .map_err(|cause| describe(&cause))?;
    Ok(bytes)
}

/// The `N` bytes from `at` on, if all are there.
pub fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// The start of some text from a file, fit for a one-line message.
pub fn excerpt(text: &str) -> String {
    text.trim().chars().take(60).map(|letter| if letter.is_control() { ' ' } else { letter }).collect()
}

//! A file's samples as the bytes that they are, for trying other ways to read them.

use super::bytes::read_at;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

/// It shares its place in the file with the reader, so it serves once the reading has ended.
#[derive(Clone)]
pub struct RawBytes {
    pub(super) file: Arc<File>,
    pub(super) place: Range<u64>,
}

impl RawBytes {
    pub fn byte_count(&self) -> u64 {
        self.place.end - self.place.start
    }

    /// `count` bytes from `offset` after the first sample's on, or as many as there are.
    pub fn read(&self, offset: u64, count: u64) -> Option<Vec<u8>> {
        let start = self.place.start.checked_add(offset)?;
        read_at(&self.file, start, count.min(self.place.end.checked_sub(start)?)).ok()
    }
}

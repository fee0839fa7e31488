//! `--out-dir` and `--strict`: every user's transfers, each packet at its own place.

use super::sorter::{Sorter, is_user_file};
use super::{Notice, REORDER_PACKETS};
use crate::Result;
use crate::files::Folder;
use crate::link::Header;
use std::path::Path;

pub struct Delivery {
    users: Vec<Sorter>,
}

impl Delivery {
    pub fn folder(path: &Path) -> Folder<'_> {
        Folder { path, is_ours: is_user_file }
    }

    /// Without a folder, transfers are followed and nothing is written.
    pub fn create(
        folder: Option<&Path>,
        users: usize,
        payload_bytes: usize,
        overwrite: bool,
    ) -> Result<Self> {
        folder.map_or(Ok(()), |folder| Self::folder(folder).prepare(overwrite))?;
        let sorter = |user| Sorter::new(user, payload_bytes, folder.map(Path::to_owned));
        Ok(Self { users: (0..users).map(sorter).collect() })
    }

    /// Takes an intact packet: new, late or repeated, of any transfer. If it has an identity, its
    /// bytes are with the operating system on return.
    pub fn add(&mut self, user: usize, header: Header, payload: &[u8]) -> Result<()> {
        self.users[user].add(header, payload)
    }

    /// Reports the holes that reordering is unlikely to fill.
    pub fn report_overdue(&mut self) {
        self.users.iter_mut().for_each(|user| user.report_overdue(REORDER_PACKETS));
    }

    /// Reports every hole so far, for when the stream pauses.
    pub fn report_holes(&mut self) {
        self.users.iter_mut().for_each(Sorter::report_holes);
    }

    /// Ends the stream, and reports all that is missing.
    pub fn close(&mut self) -> Result<()> {
        let outcomes: Vec<_> = self.users.iter_mut().map(Sorter::close).collect();
        outcomes.into_iter().collect()
    }

    /// What has been reported since the last call.
    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.users.iter_mut().flat_map(|user| user.notices.drain(..)).collect()
    }

    /// How many transfers were heard.
    pub fn heard(&self) -> u64 {
        self.users.iter().map(Sorter::heard).sum()
    }

    /// How many of them are not whole.
    pub fn broken(&self) -> u64 {
        self.users.iter().map(Sorter::broken).sum()
    }
}

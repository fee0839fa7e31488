//! `--out-dir`: each user's bytes in a file of its own, every packet at its own place.

use super::folder::Folder;
use crate::link::Header;
use crate::waveform::Frame;
use crate::{Error, Result};
use std::fmt;
use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

/// Packets that a file lacks. Their bytes read as zeros.
pub struct Missing {
    pub user: usize,
    pub path: PathBuf,
    pub first_seq: u64,
    /// None at the end of a transfer whose last packet never came.
    pub packets: Option<u64>,
    payload_bytes: u64,
}

impl Missing {
    pub fn offset_bytes(&self) -> u64 {
        self.first_seq * self.payload_bytes
    }

    pub fn bytes(&self) -> Option<u64> {
        self.packets.map(|packets| packets * self.payload_bytes)
    }
}

impl fmt::Display for Missing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (path, first, offset) = (self.path.display(), self.first_seq, self.offset_bytes());
        let Some((packets, bytes)) = self.packets.zip(self.bytes()) else {
            return write!(formatter, "{path}: the end is missing, from packet {first} at byte {offset}");
        };
        match packets {
            1 => write!(formatter, "{path}: packet {first} is missing")?,
            _ => write!(formatter, "{path}: packets {first} to {} are missing", first + packets - 1)?,
        }
        write!(formatter, "; bytes {offset} to {} are left as zeros", offset + bytes - 1)
    }
}

/// One run of rising sequence numbers from one user.
struct Transfer {
    path: PathBuf,
    file: File,
    next_seq: u64,
    complete: bool,
}

pub struct Delivery {
    folder: PathBuf,
    payload_bytes: u64,
    /// Per user: how many transfers it has begun, and the latest.
    transfers: Vec<(u64, Option<Transfer>)>,
}

impl Delivery {
    pub fn folder(path: &Path) -> Folder<'_> {
        Folder { path, is_ours: is_user_file }
    }

    pub fn create(folder: &Path, users: usize, payload_bytes: usize, overwrite: bool) -> Result<Self> {
        Self::folder(folder).prepare(overwrite)?;
        let transfers = (0..users).map(|_| (0, None)).collect();
        Ok(Self { folder: folder.to_owned(), payload_bytes: payload_bytes as u64, transfers })
    }

    /// Writes the frame's intact packets, and returns the holes that they reveal.
    pub fn write(&mut self, frame: &Frame) -> Result<Vec<Missing>> {
        let mut holes = Vec::new();
        for (user, received) in frame.users.iter().enumerate() {
            if let Some((header, payload)) = received.packet.contents() {
                self.write_packet(user, header, payload, &mut holes)?;
            }
        }
        Ok(holes)
    }

    /// The transfers whose end has not come.
    pub fn unfinished(&self) -> impl Iterator<Item = Missing> {
        let latest = self
            .transfers
            .iter()
            .enumerate()
            .filter_map(|(user, (_, transfer))| Some((user, transfer.as_ref()?)));
        latest.filter_map(|(user, transfer)| transfer.missing(user, None, self.payload_bytes))
    }

    fn write_packet(
        &mut self,
        user: usize,
        header: Header,
        payload: &[u8],
        holes: &mut Vec<Missing>,
    ) -> Result<()> {
        let (seq, (begun, latest)) = (u64::from(header.seq), &mut self.transfers[user]);
        if let Some(ended) = latest.take_if(|transfer| transfer.complete || seq < transfer.next_seq) {
            holes.extend(ended.missing(user, None, self.payload_bytes));
        }
        let transfer = match latest {
            Some(transfer) => transfer,
            None => {
                *begun += 1;
                let name =
                    if *begun == 1 { format!("user-{user}.bin") } else { format!("user-{user}.{begun}.bin") };
                let path = self.folder.join(name);
                if *begun > 1 {
                    tracing::warn!(
                        "user {user} has begun another transfer, which goes to {}",
                        path.display()
                    );
                }
                let file = File::create_new(&path).map_err(|cause| Error::file(&path, cause))?;
                latest.insert(Transfer { path, file, next_seq: 0, complete: false })
            }
        };
        if seq > transfer.next_seq {
            holes.extend(transfer.missing(user, Some(seq - transfer.next_seq), self.payload_bytes));
        }
        let written = transfer
            .file
            .seek(SeekFrom::Start(seq * self.payload_bytes))
            .and_then(|_| transfer.file.write_all(payload));
        (transfer.next_seq, transfer.complete) = (seq + 1, header.last);
        written.map_err(|cause| Error::file(&transfer.path, cause))
    }
}

impl Transfer {
    fn missing(&self, user: usize, packets: Option<u64>, payload_bytes: u64) -> Option<Missing> {
        (!self.complete).then(|| Missing {
            user,
            path: self.path.clone(),
            first_seq: self.next_seq,
            packets,
            payload_bytes,
        })
    }
}

/// `user-3.bin` or `user-3.2.bin`.
fn is_user_file(name: &str) -> bool {
    let numbers = name.strip_prefix("user-").and_then(|rest| rest.strip_suffix(".bin"));
    numbers.is_some_and(|numbers| numbers.splitn(2, '.').all(|number| number.parse::<u64>().is_ok()))
}

//! `tx`: the users' files as feeds, and a signal into a recording.

use super::Operator;
use crate::air::Feed;
use crate::dsp::Resampler;
use crate::files::{self, describe};
use crate::recording::{Pipe, WriteOptions, Writer};
use crate::settings::with_si_prefix;
use crate::stream::{Chunk, SampleSink, SampleSource};
use crate::{Error, Flowgraph, Result};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

/// A transfer's identity is made from at most this much of a file, so that sending starts soon.
const MAX_DIGEST_BYTES: u64 = 1 << 30;

/// What the users are to send.
pub struct Payloads<'a> {
    /// One for each user from the first on; `-` is standard input. With none, all send the test pattern.
    pub files: &'a [PathBuf],
    /// The others are silent.
    pub only_user: Option<usize>,
    /// Once it says so, a pipe that is waited for fails.
    pub stop_requested: fn() -> bool,
}

impl Payloads<'_> {
    /// One feed for each user of the flowgraph.
    pub fn feeds(&self, flowgraph: &Flowgraph) -> Result<Vec<Feed>> {
        self.check(flowgraph.users())?;
        self.files.iter().filter(|path| !files::is_dash(path)).for_each(|path| files::note_input(path));
        let feed = |user: usize| {
            let place = if self.only_user.is_some() && self.files.len() == 1 { 0 } else { user };
            match self.files.get(place) {
                _ if self.only_user.is_some_and(|only| only != user) => Ok(Feed::Silent),
                Some(_) if flowgraph.channel.silent_users.contains(&user) => Err(Error::setting(
                    "channel.silent_users",
                    format!("silences user {user}, which has a file to send"),
                )),
                Some(path) => {
                    let (reader, digest) =
                        self.open(path).map_err(|cause| Error::file(path, describe(&cause)))?;
                    Feed::bytes(path.clone(), reader, digest)
                }
                None if self.files.is_empty() => Ok(Feed::Pattern),
                None => Ok(Feed::Silent),
            }
        };
        (0..flowgraph.users()).map(feed).collect()
    }

    fn check(&self, users: usize) -> Result<()> {
        let count = self.files.len();
        if let Some(user) = self.only_user.filter(|&user| user >= users) {
            return Err(Error::setting("--user", format!("{user} is outside 0 to {}", users - 1)));
        }
        let problem = if count > users {
            format!("{count} files are too many for {users} users; see --set users=N")
        } else if let Some(user) = self.only_user.filter(|&user| count > 1 && user >= count) {
            format!("none of the {count} files is user {user}'s; give just its own")
        } else if self.files.iter().filter(|path| files::is_dash(path)).count() > 1 {
            "only one user can send standard input".to_owned()
        } else {
            return Ok(());
        };
        Err(Error::setting("--send", problem))
    }

    /// The bytes, and their digest if they can be read twice.
    fn open(&self, path: &Path) -> io::Result<(Box<dyn Read + Send>, Option<u32>)> {
        let waiting =
            |pipe| Box::new(Waiting { pipe, bytes: Vec::new(), stop_requested: self.stop_requested });
        let mut file = if files::is_dash(path) {
            let Some(file) = files::stdin_file() else {
                return Ok((waiting(Pipe::spawn(|| Ok(io::stdin()))?), None));
            };
            file
        } else if files::is_stream(path) {
            let path = path.to_owned();
            return Ok((waiting(Pipe::spawn(|| File::open(path))?), None));
        } else {
            File::open(path)?
        };
        files::protect(&file);
        let digest = digest(&mut file)?;
        Ok((Box::new(file), Some(digest)))
    }
}

/// The CRC-32 of what is left of `file`, which stays at its place.
fn digest(file: &mut File) -> io::Result<u32> {
    let start = file.stream_position()?;
    let mut hasher = crc32fast::Hasher::new();
    let mut reader = BufReader::new(Read::take(&*file, MAX_DIGEST_BYTES));
    while let block @ [_, ..] = reader.fill_buf()? {
        let count = block.len();
        hasher.update(block);
        reader.consume(count);
    }
    if reader.into_inner().limit() == 0 {
        hasher.update(&file.metadata()?.len().to_be_bytes());
    }
    file.seek(SeekFrom::Start(start))?;
    Ok(hasher.finalize())
}

/// A pipe that is waited for until it has bytes or the run is stopped.
struct Waiting {
    pipe: Pipe,
    bytes: Vec<u8>,
    stop_requested: fn() -> bool,
}

impl Read for Waiting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.pipe.fill(&mut self.bytes, 1)? && self.bytes.is_empty() {
            if (self.stop_requested)() {
                return Err(io::Error::other("stopped while waiting for more"));
            }
        }
        let count = self.bytes.as_slice().read(buffer)?;
        self.bytes.drain(..count);
        Ok(count)
    }
}

/// Writes all of `signal`, which is `flowgraph`'s, at the rate of `options`. Returns the number of samples.
pub fn write_recording(
    signal: &mut dyn SampleSource,
    flowgraph: &Flowgraph,
    path: &Path,
    options: &WriteOptions,
    operator: &dyn Operator,
) -> Result<u64> {
    let mut resampler = resampler(flowgraph, options.sample_rate)?;
    let mut writer = Writer::create(path, options)?;
    if flowgraph.channel.radio.dc_power > 0.0 {
        tracing::info!(
            "the recording holds a receiver's DC spike; to play it through a radio, add --set channel.dc_db="
        );
    }
    let mut chunk = Chunk::default();
    let mut resampled = Vec::new();
    let mut pump = || loop {
        let more = signal.read(&mut chunk);
        if operator.stop_requested() && !matches!(more, Ok(false)) {
            operator.mark_cut_short();
        }
        // A pipe that is waited for ends the reading with an error.
        let more = if operator.stop_requested() { false } else { more? };
        match &mut resampler {
            None => writer.write(&chunk.samples)?,
            Some(resampler) => {
                resampled.clear();
                resampler.process(&chunk.samples, &mut resampled);
                if !more {
                    resampler.finish(&mut resampled);
                }
                writer.write(&resampled)?;
            }
        }
        if !more {
            return Ok(());
        }
    };
    pump().and(writer.close())?;
    Ok(writer.written_samples())
}

fn resampler(flowgraph: &Flowgraph, sample_rate: f64) -> Result<Option<Resampler>> {
    let link_rate = flowgraph.sample_rate();
    let [asked, own] = [sample_rate, link_rate].map(|rate| with_si_prefix(rate, "S/s"));
    let problem = if sample_rate < link_rate {
        format!(
            "{asked} is below the link's {own}; to slow the link down, use --set sample_rate=... at both ends"
        )
    } else if sample_rate > Resampler::MAX_RATIO * link_rate {
        format!("{asked} is over {} times the link's {own}", Resampler::MAX_RATIO)
    } else {
        return Ok((sample_rate != link_rate).then(|| Resampler::new(link_rate, sample_rate)));
    };
    Err(Error::setting("--rate", problem))
}

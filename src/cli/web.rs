//! `--web`: its flags, the observer that feeds the page, and the pace at which it can be watched.

use super::console::Console;
use super::receive::Observer;
use crate::Result;
use crate::diagnosis::Watch;
use crate::report::Summary;
use crate::report::web::{Controls, Feed, Server};
use crate::stream::{Chunk, SampleSource};
use crate::waveform::Frame;
use clap::Args;
use serde_json::json;
use std::time::{Duration, Instant};

/// The longest that a read sleeps, so that a request to stop is noticed.
const NAP: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct WebArgs {
    /// Serve a live view on 127.0.0.1
    #[arg(long, help_heading = "Output")]
    pub web: bool,
    /// The live view's port; 0 is any [default: 8884, or any if that is taken]
    #[arg(long, value_name = "N", requires = "web", help_heading = "Output")]
    port: Option<u16>,
}

impl WebArgs {
    /// Starts the server, if it is asked for.
    pub fn serve(&self, controls: Option<Controls>, console: &Console) -> Result<Option<Server>> {
        if !self.web {
            return Ok(None);
        }
        let server = Server::start(self.port, controls)?;
        let url = server.url();
        console.report(format!("live view: {url}"), || json!({"type": "web", "url": url}))?;
        Ok(Some(server))
    }
}

pub struct Page<'a> {
    pub server: &'a Server,
    pub feed: Feed,
    pub watch: Watch,
}

impl Observer for Page<'_> {
    fn frame(&mut self, frame: &Frame) -> Result<()> {
        self.feed.add(frame);
        Ok(())
    }

    fn progress(&mut self, summary: &Summary, ended: bool) {
        self.server.publish(&self.feed.snapshot(summary, &self.watch.take_glimpse(), ended));
    }
}

/// A file or a simulation that gives no more than so many samples a second.
pub struct Paced {
    source: Box<dyn SampleSource>,
    samples_per_second: f64,
    due: Instant,
}

impl Paced {
    pub fn new(source: Box<dyn SampleSource>, samples_per_second: f64) -> Self {
        Self { source, samples_per_second, due: Instant::now() }
    }
}

impl SampleSource for Paced {
    fn sample_rate(&self) -> f64 {
        self.source.sample_rate()
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let wait = self.due.saturating_duration_since(Instant::now());
        std::thread::sleep(wait.min(NAP));
        if wait > NAP {
            *chunk = Chunk::default();
            return Ok(true);
        }
        // After a hold-up it does not race to catch up.
        self.due = self.due.max(Instant::now().checked_sub(NAP).unwrap_or(self.due));
        let more = self.source.read(chunk)?;
        self.due += Duration::from_secs_f64(chunk.samples.len() as f64 / self.samples_per_second);
        Ok(more)
    }

    fn close(&mut self) -> Result<()> {
        self.source.close()
    }
}

//! `rx`: from an open input and the outputs that were asked for to a run.

use super::capture::Capture;
use super::observers::{Annotations, Failures, Page, Transfers};
use super::retuning::{self, Steadied};
use super::{Observer, Opened, Operator, Paced, Run, stated};
use crate::diagnosis::{Examiner, Probe, Probed, Reading, Supply, Watch, any_accepted};
use crate::dump;
use crate::files;
use crate::flowgraph::Source;
use crate::recording::{Annotator, Origin, WriteOptions, Writer};
use crate::report::FailedBursts;
use crate::report::web::{Feed, Server};
use crate::stream::SampleSource;
use crate::transfer::Delivery;
use crate::waveform::Input;
use crate::{Error, Flowgraph, Result};
use serde_json::Value;
use std::path::PathBuf;

/// For the live view, a shorter recording is slowed down to last this long.
const MIN_VIEW_SECONDS: f64 = 5.0;
/// A rate below this was meant in MS/s.
const MIN_RATE: f64 = 250.0;

/// What a run leaves behind.
pub struct Outputs {
    /// For the users' files.
    pub out_dir: Option<PathBuf>,
    /// For the samples.
    pub record: Option<PathBuf>,
    /// For bursts that do not decode.
    pub save_failed: Option<PathBuf>,
    pub dump: Option<dump::Request>,
    /// The input's metadata gains the packets.
    pub annotate: bool,
    /// The operator learns whether every transfer is whole.
    pub strict: bool,
    /// Lost packets will be sent again.
    pub retransmitted: bool,
    pub overwrite: bool,
}

pub struct Receiving<'a> {
    /// The one that is named, or with `auto` all that could be meant.
    pub flowgraphs: Vec<Flowgraph>,
    pub auto: bool,
    /// With `auto` they apply to the link that a recording states, too.
    pub overrides: &'a [String],
    pub receiver: &'a str,
    pub workers: usize,
    /// Whether to look for a mirrored or off-centre signal.
    pub probe: bool,
    /// Of signal, after which the run ends.
    pub seconds: Option<f64>,
    pub outputs: Outputs,
}

/// A run against which nothing speaks, and which has touched no file yet.
pub struct Checked<'a> {
    plan: Receiving<'a>,
    input: Opened,
    readings: Vec<Reading>,
    annotator: Option<Annotator>,
}

impl Outputs {
    /// Refuses names that are taken or in use.
    pub fn check(&self) -> Result<()> {
        if let Some(path) = &self.record {
            if files::is_stdout(path) {
                return Err(Error::setting(
                    "--record",
                    "standard output carries the results; name a file or a pipe",
                ));
            }
            files::check_writable(path, self.overwrite, "--force overwrites it")?;
        }
        let folders = [
            self.out_dir.as_deref().map(Delivery::folder),
            self.save_failed.as_deref().map(FailedBursts::folder),
            self.dump.as_ref().map(dump::Request::place),
        ];
        folders.iter().flatten().try_for_each(|folder| {
            self.record.iter().try_for_each(|path| folder.check_foreign(path))?;
            folder.check(self.overwrite)
        })
    }

    /// Starts the users' files and the failed bursts.
    fn observers<'a>(
        &self,
        flowgraph: &Flowgraph,
        options: &WriteOptions,
        watch: &Watch,
        operator: &'a dyn Operator,
    ) -> Result<Vec<Box<dyn Observer + 'a>>> {
        let mut observers: Vec<Box<dyn Observer>> = Vec::new();
        if self.out_dir.is_some() || self.strict {
            let payload_bytes = flowgraph.layout().codec.payload_bytes();
            let delivery =
                Delivery::create(self.out_dir.as_deref(), flowgraph.users(), payload_bytes, self.overwrite)?;
            observers.push(Box::new(Transfers {
                delivery,
                strict: self.strict,
                retransmitted: self.retransmitted,
                operator,
            }));
        }
        if let Some(folder) = &self.save_failed {
            let bursts = FailedBursts::create(folder, flowgraph, options.clone())?;
            observers.push(Box::new(Failures { bursts, watch: watch.clone() }));
        }
        Ok(observers)
    }
}

impl<'a> Receiving<'a> {
    /// Refuses whatever can be refused.
    pub fn check(mut self, input: Opened) -> Result<Checked<'a>> {
        match input.recording.as_ref().and_then(stated::link) {
            Some(link) if self.auto => {
                self.flowgraphs.splice(..0, stated::candidate(&link, self.overrides, self.receiver));
            }
            Some(link) => stated::warn_of_difference(&self.flowgraphs[0], &link),
            None => {}
        }
        let readings = self.readings(&input)?;
        let annotated = input.recording.as_ref().filter(|_| self.outputs.annotate);
        let annotator = annotated.map(|recording| Annotator::open(&recording.path)).transpose()?;
        self.outputs.check()?;
        Ok(Checked { plan: self, input, readings, annotator })
    }

    /// A named flowgraph must fit the source. With `auto`, one that is too wide is scaled to it.
    fn readings(&self, input: &Opened) -> Result<Vec<Reading>> {
        let given = input.reading(self.flowgraphs[0].clone(), self.receiver);
        if given.input.sample_rate < MIN_RATE && given.rate_origin == Origin::Flag {
            let rate = given.input.sample_rate;
            return Err(Error::setting(
                "--rate",
                format!("{rate} S/s is too slow for any link; for {rate} MS/s write {rate}M"),
            ));
        }
        let fit = |flowgraph: &Flowgraph| {
            let reading = given.for_flowgraph(flowgraph.clone());
            let Err(misfit) = reading.flowgraph.front_end(reading.input) else { return Ok(reading) };
            let scaled = reading.at_link_rate(reading.input.sample_rate).filter(|_| self.auto);
            scaled.filter(|scaled| scaled.flowgraph.front_end(scaled.input).is_ok()).ok_or(misfit)
        };
        any_accepted(self.flowgraphs.iter().map(fit))
    }
}

impl<'a> Checked<'a> {
    /// Finds the signal and creates the outputs.
    pub fn start(self, server: Option<&'a Server>, operator: &'a dyn Operator) -> Result<Run<'a>> {
        let Self { plan, input, readings, annotator } = self;
        let total_samples = input.total_samples();
        let Opened { samples, placement, supply, centre_hz, description, recording } = input;
        let probe = Probe {
            max_samples: plan
                .seconds
                .map_or(u64::MAX, |seconds| (seconds * readings[0].input.sample_rate) as u64),
            auto: plan.auto,
            may_shift: placement.offset_hz == 0.0 && placement.signal_hz.is_none(),
            readings,
            supply,
        };
        let mut probed = Probed::new(samples);
        let stop_requested = || operator.stop_requested();
        let found = match recording.as_ref().filter(|_| plan.probe) {
            Some(_) if supply == Supply::Pipe => probe.run(&mut probed, &stop_requested),
            Some(file) => probe.run(&mut Probed::new(Box::new(file.open_again()?)), &stop_requested),
            None => None,
        };
        let mut reading = found.as_ref().unwrap_or(&probe.readings[0]).clone();
        if let Some(request) = &plan.outputs.dump {
            reading.flowgraph = request.prepare(&reading.flowgraph, plan.receiver)?;
        }
        let Input { sample_rate, offset_hz, swapped, .. } = reading.input;
        probed.sample_rate = sample_rate;

        let flowgraph = &reading.flowgraph;
        let examiner = Examiner::new(reading.clone(), supply, plan.probe && !swapped);
        let options = WriteOptions {
            sample_rate,
            frequency_hz: centre_hz,
            description: format!("tutti rx {} from {description}", flowgraph.name),
            link: Some(flowgraph.statement()),
            overwrite: plan.outputs.overwrite,
            format: None,
        };
        let writer = plan.outputs.record.as_deref().map(|path| Writer::create(path, &options)).transpose()?;
        let mut observers = plan.outputs.observers(flowgraph, &options, examiner.watch(), operator)?;
        if let Some(annotator) = annotator {
            let total_samples = total_samples.unwrap_or(u64::MAX);
            observers.push(Box::new(Annotations { annotator, reading: reading.clone(), total_samples }));
        }
        let retunes = recording.as_ref().map_or(&[][..], |recording| &recording.info.retunes);
        let mut samples: Box<dyn SampleSource> =
            Box::new(Capture::new(Box::new(probed), plan.seconds, writer, retunes));
        match placement.signal_hz {
            Some(_) if !retunes.is_empty() => {
                samples = Box::new(Steadied::new(samples, reading.input, retunes))
            }
            _ => retuning::warn_of(retunes, centre_hz.unwrap_or(0.0)),
        }
        if let Some(server) = server {
            let feed = Feed::new(flowgraph, &description, Value::Null, None);
            observers.push(Box::new(Page { server, feed, watch: examiner.watch().clone() }));
            if let Some(total) = total_samples {
                samples = Box::new(Paced::new(samples, sample_rate.min(total as f64 / MIN_VIEW_SECONDS)));
            }
        }

        if recording.is_some() {
            tracing::info!("{description}");
        }
        probe.announce(found.as_ref());
        let run = Run {
            examiner,
            workers: plan.workers,
            source: Source { offset_hz, swapped, ..Source::centred(samples) },
            endless: recording.is_none() && plan.seconds.is_none(),
            sent: None,
            observers,
        };
        run.with_dump(plan.outputs.dump.as_ref(), None)
    }
}

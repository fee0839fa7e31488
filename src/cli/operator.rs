//! How the terminal shows a run.

use super::console::Console;
use super::live_table;
use crate::report::{Summary, json};
use crate::session::Operator;
use crate::transfer::{Event, Notice};
use crate::{Reception, Result};

impl Operator for Console {
    fn stop_requested(&self) -> bool {
        Console::stop_requested(self)
    }

    fn mark_cut_short(&self) {
        Console::mark_cut_short(self);
    }

    fn mark_not_whole(&self) {
        Console::mark_not_whole(self);
    }

    fn receptions(&self, receptions: &mut dyn Iterator<Item = Reception>) -> Result<()> {
        if self.json {
            for reception in receptions {
                self.print(json::frame(&reception).to_string())?;
            }
        }
        Ok(())
    }

    /// Damage is logged as an error, so that not even `--quiet` lets it pass in silence.
    fn notice(&self, notice: &Notice) -> Result<()> {
        match notice.event {
            Event::Unnamed => tracing::info!("{notice}"),
            Event::Another | Event::Recovered { .. } | Event::Doubtful => tracing::warn!("{notice}"),
            Event::Missing { .. } | Event::EndMissing | Event::Short { .. } | Event::Jump => {
                tracing::error!("{notice}");
            }
        }
        json::notice(notice).filter(|_| self.json).map_or(Ok(()), |line| self.print(line.to_string()))
    }

    fn progress(&self, summary: Option<&Summary>) {
        match summary {
            Some(summary) if !self.json && live_table::is_possible() => {
                live_table::show(&summary.to_string())
            }
            _ => live_table::wipe(),
        }
    }

    fn summary(&self, summary: &Summary) -> Result<()> {
        self.report(summary, || summary.to_json())
    }
}

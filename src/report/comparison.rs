//! Plots that are made from whole curves: the Eb/N0 that each needs, and several sweeps together.

use super::curves::{self, Metric};
use super::plot::{Mark, Plot, Scale, Series};
use super::style::Role;
use crate::sweep::{Interval, Results, Varied};

/// Where each curve crosses `target_ber`, against the varied key. A curve that never does is left out.
fn required_ebn0(results: &Results, target_ber: f64) -> Plot {
    let crossings = curves::crossings(results, target_ber);
    let series = |receiver: &String| {
        let places = crossings.iter().filter_map(|crossing| crossing.place_of(receiver));
        let mut marks: Vec<_> =
            places.map(|(x, value)| Mark { x, y: Interval { value, low: value, high: value } }).collect();
        marks.sort_by(|a, b| a.x.total_cmp(&b.x));
        Series { label: receiver.clone(), marks, role: Role::Receiver(receiver.clone()) }
    };
    Plot {
        x_label: results.heading.key.clone().unwrap_or_default(),
        y_label: format!("Eb/N0 for BER {target_ber:e} (dB)"),
        scale: Scale::Linear,
        series: results.heading.receivers.iter().map(series).filter(|it| !it.marks.is_empty()).collect(),
        description: curves::heading_json(results).to_string(),
    }
}

/// The curves of all `sweeps` on the first one's axes, with its theory alone; or why they do not
/// fit together. Where there are several, each curve's label ends in its sweep's name.
pub fn plot(sweeps: &[(&str, &Results)], metric: Metric, target_ber: f64) -> Result<Plot, String> {
    let mut whole: Option<Plot> = None;
    for &(name, results) in sweeps {
        let mut plot = match metric {
            Metric::Ebn0 if results.heading.key.is_none() || results.runs_along_key() => {
                return Err("the metric ebn0 needs a sweep over both --ebn0 and --vary".to_owned());
            }
            Metric::Ebn0
                if results.points.iter().any(|point| matches!(point.value, Some(Varied::Text(_)))) =>
            {
                return Err("the metric ebn0 needs numbers for the values of --vary".to_owned());
            }
            Metric::Ebn0 => required_ebn0(results, target_ber),
            _ => curves::plot(results, metric),
        };
        for series in plot.series.iter_mut().filter(|series| sweeps.len() > 1 && !series.is_theory()) {
            series.label = format!("{}, {name}", series.label);
        }
        match &mut whole {
            None => whole = Some(plot),
            Some(whole) if whole.x_label != plot.x_label => {
                return Err(format!("{name} runs along {}, the first along {}", plot.x_label, whole.x_label));
            }
            Some(whole) => {
                whole.series.extend(plot.series.into_iter().filter(|series| !series.is_theory()));
                whole.series.sort_by_key(|series| series.is_theory());
                whole.description = format!("{} {}", whole.description, plot.description);
            }
        }
    }
    whole.ok_or_else(|| "there is no sweep to plot".to_owned())
}

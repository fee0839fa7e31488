//! An SVG plot for print: a logarithmic or linear axis, intervals, and curves that differ in marker as well
//! as in colour.

use super::style::{Role, Style, styles};
use crate::sweep::Interval;
use std::fmt::{self, Formatter};

const WIDTH: f64 = 640.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = WIDTH - 20.0;
const TOP: f64 = 16.0;
const BOTTOM: f64 = 376.0;
/// The legend lies under the axes, where it can hide no curve.
const LEGEND_TOP: f64 = BOTTOM + 68.0;
const LEGEND_ROW: f64 = 20.0;
const MAX_DECADES: f64 = 12.0;
/// A curve with more points is only a line: its markers would run together.
const MAX_MARKERS: usize = 200;

/// Hangs from the upper bound of a point without errors.
const ARROW_DOWN: &str = "m-4 0h8m-4 0v12m-3-5l3 5l3-5";

pub struct Mark {
    pub x: f64,
    pub y: Interval,
}

pub struct Series {
    pub label: String,
    pub marks: Vec<Mark>,
    pub role: Role,
}

/// Of the vertical axis.
#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    Logarithmic,
    Linear,
}

pub struct Plot {
    pub x_label: String,
    pub y_label: String,
    pub scale: Scale,
    pub series: Vec<Series>,
    /// Kept in the file, unseen: how the figure was made.
    pub description: String,
}

/// An axis that starts and ends on a tick.
struct Ticks {
    from: f64,
    to: f64,
    step: f64,
}

impl Ticks {
    fn around((least, most): (f64, f64)) -> Self {
        let (least, most) = if least < most { (least, most) } else { (least - 1.0, most + 1.0) };
        let magnitude = 10f64.powf(((most - least) / 10.0).log10().floor());
        let factor = [1.0, 2.0, 5.0].into_iter().find(|factor| (most - least) / (factor * magnitude) <= 10.5);
        let step = factor.unwrap_or(10.0) * magnitude;
        Self { from: (least / step + 1e-9).floor() * step, to: (most / step - 1e-9).ceil() * step, step }
    }

    /// How far along the axis `value` lies.
    fn share(&self, value: f64) -> f64 {
        (value - self.from) / (self.to - self.from)
    }

    fn labelled(&self) -> impl Iterator<Item = (f64, String)> {
        let decimals = (-self.step.log10().floor()).max(0.0) as usize;
        (0..=((self.to - self.from) / self.step).round() as u32).map(move |tick| {
            let value = self.from + f64::from(tick) * self.step;
            (value, format!("{:.decimals$}", value + self.step * 1e-6).replace('-', "\u{2212}"))
        })
    }
}

struct Axes {
    horizontal: Ticks,
    /// In decades on a logarithmic scale.
    vertical: Ticks,
    scale: Scale,
}

impl Axes {
    fn around(series: &[Series], scale: Scale) -> Self {
        let span = |values: &mut dyn Iterator<Item = f64>| {
            let finite = values.filter(|value| value.is_finite());
            finite
                .map(|value| (value, value))
                .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
                .unwrap_or((0.0, 0.0))
        };
        let marks = || series.iter().filter(|series| !series.is_theory()).flat_map(|series| &series.marks);
        let (lowest, highest) = span(
            &mut marks().map(|mark| if mark.y.value > 0.0 { mark.y.value } else { mark.y.high }.log10()),
        );
        let decade_to = highest.ceil().max(lowest.floor() + 1.0);
        let vertical = match scale {
            Scale::Logarithmic => {
                Ticks { from: lowest.floor().max(decade_to - MAX_DECADES), to: decade_to, step: 1.0 }
            }
            Scale::Linear => Ticks::around(span(&mut marks().map(|mark| mark.y.value))),
        };
        Self { horizontal: Ticks::around(span(&mut marks().map(|mark| mark.x))), vertical, scale }
    }

    fn x(&self, value: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * self.horizontal.share(value)
    }

    fn shows(&self, value: f64) -> bool {
        self.scale == Scale::Linear || value > 0.0
    }

    /// Values off the scale land far outside the axes and are clipped.
    fn y(&self, value: f64) -> f64 {
        let height = self.vertical.share(if self.scale == Scale::Linear { value } else { value.log10() });
        BOTTOM - (BOTTOM - TOP) * height.clamp(-20.0, 20.0)
    }

    fn draw(&self, svg: &mut Formatter<'_>) -> fmt::Result {
        for (value, label) in self.horizontal.labelled() {
            let x = self.x(value);
            writeln!(svg, r##"<path d="M{x:.1} {TOP}V{BOTTOM}" stroke="#ccc"/>"##)?;
            writeln!(svg, r#"<text x="{x:.1}" y="{}" text-anchor="middle">{label}</text>"#, BOTTOM + 19.0)?;
        }
        match self.scale {
            Scale::Logarithmic => self.draw_decades(svg)?,
            Scale::Linear => self.draw_levels(svg)?,
        }
        writeln!(svg, r#"<path d="M{LEFT} {TOP}H{RIGHT}V{BOTTOM}H{LEFT}z" fill="none" stroke="black"/>"#)
    }

    fn draw_levels(&self, svg: &mut Formatter<'_>) -> fmt::Result {
        self.vertical.labelled().try_for_each(|(value, label)| {
            let y = self.y(value);
            writeln!(svg, r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ccc"/>"##)?;
            writeln!(svg, r#"<text x="{}" y="{:.1}" text-anchor="end">{label}</text>"#, LEFT - 8.0, y + 5.0)
        })
    }

    fn draw_decades(&self, svg: &mut Formatter<'_>) -> fmt::Result {
        for decade in self.vertical.from as i32..=self.vertical.to as i32 {
            let multiples = if decade < self.vertical.to as i32 { 9 } else { 1 };
            for multiple in 1..=multiples {
                let y = self.y(f64::from(multiple) * 10f64.powi(decade));
                let shade = if multiple == 1 { "#ccc" } else { "#eee" };
                writeln!(svg, r#"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="{shade}"/>"#)?;
            }
            let x = LEFT - 41.0;
            let y = self.y(10f64.powi(decade)) + 5.0;
            let exponent = decade.to_string().replace('-', "\u{2212}");
            writeln!(
                svg,
                r#"<text x="{x}" y="{y:.1}">10<tspan dy="-6" font-size="10">{exponent}</tspan></text>"#
            )?;
        }
        Ok(())
    }
}

impl Series {
    pub fn is_theory(&self) -> bool {
        self.role == Role::Theory
    }

    /// Draws the curve, and its entry in the legend at `key`.
    fn draw(&self, svg: &mut Formatter<'_>, axes: &Axes, style: Style, key: (f64, f64)) -> fmt::Result {
        let Style { colour, dashes, marker } = style;
        let has_markers = !self.is_theory() && self.marks.len() <= MAX_MARKERS;
        let marker = if has_markers { marker } else { "" };
        writeln!(svg, r#"<g fill="none" stroke="{colour}" stroke-width="1.5">"#)?;
        let on_line = self.marks.iter().filter(|mark| axes.shows(mark.y.value));
        let line: Vec<_> =
            on_line.map(|mark| format!("{:.1},{:.1}", axes.x(mark.x), axes.y(mark.y.value))).collect();
        writeln!(
            svg,
            r#"<polyline points="{}" stroke-dasharray="{dashes}" clip-path="url(#axes)"/>"#,
            line.join(" ")
        )?;
        for Mark { x, y } in self.marks.iter().filter(|_| has_markers) {
            let x = axes.x(*x);
            let high = axes.y(y.high);
            let low = axes.y(y.low);
            if axes.shows(y.value) {
                let bar = format!("M{x:.1} {high:.1}m-3 0h6m-3 0V{low:.1}m-3 0h6");
                writeln!(svg, r#"<path d="{bar}" stroke-width="1" clip-path="url(#axes)"/>"#)?;
                writeln!(svg, r#"<path d="M{x:.1} {:.1}{marker}"/>"#, axes.y(y.value))?;
            } else {
                writeln!(svg, r#"<path d="M{x:.1} {high:.1}{ARROW_DOWN}"/>"#)?;
            }
        }
        let (x, y) = key;
        writeln!(
            svg,
            r#"<path d="M{x:.1} {y}h28" stroke-dasharray="{dashes}"/><path d="M{:.1} {y}{marker}"/></g>"#,
            x + 14.0
        )?;
        writeln!(svg, r#"<text x="{:.1}" y="{}">{}</text>"#, x + 35.0, y + 5.0, escaped(&self.label))
    }
}

impl fmt::Display for Plot {
    fn fmt(&self, svg: &mut Formatter<'_>) -> fmt::Result {
        let longest_label = self.series.iter().map(|series| series.label.chars().count()).max().unwrap_or(0);
        let columns = (((RIGHT - LEFT) / (50.0 + 7.5 * longest_label as f64)) as usize).max(1);
        let height = LEGEND_TOP + LEGEND_ROW * self.series.len().div_ceil(columns) as f64;
        writeln!(
            svg,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="Helvetica, Arial, sans-serif" font-size="14">"#
        )?;
        writeln!(
            svg,
            r#"<desc>{}</desc><rect width="100%" height="100%" fill="white"/>"#,
            escaped(&self.description)
        )?;
        writeln!(
            svg,
            r#"<clipPath id="axes"><path d="M{LEFT} {TOP}H{RIGHT}V{BOTTOM}H{LEFT}z"/></clipPath>"#
        )?;
        let axes = Axes::around(&self.series, self.scale);
        axes.draw(svg)?;
        let centre_x = (LEFT + RIGHT) / 2.0;
        let centre_y = (TOP + BOTTOM) / 2.0;
        writeln!(
            svg,
            r#"<text x="{centre_x}" y="{}" text-anchor="middle">{}</text>"#,
            BOTTOM + 42.0,
            escaped(&self.x_label)
        )?;
        writeln!(
            svg,
            r#"<text transform="translate(20 {centre_y}) rotate(-90)" text-anchor="middle">{}</text>"#,
            escaped(&self.y_label)
        )?;
        let roles: Vec<_> = self.series.iter().map(|series| &series.role).collect();
        for (index, (series, style)) in self.series.iter().zip(styles(&roles)).enumerate() {
            let x = LEFT + (RIGHT - LEFT) * (index % columns) as f64 / columns as f64;
            series.draw(svg, &axes, style, (x, LEGEND_TOP + LEGEND_ROW * (index / columns) as f64))?;
        }
        writeln!(svg, "</svg>")
    }
}

fn escaped(text: &str) -> String {
    let is_unwritable = |letter: char| letter.is_control() || matches!(letter, '\u{fffe}' | '\u{ffff}');
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace(is_unwritable, " ")
}

//! Line charts as SVG.

use std::ops::Range;

use plotters::prelude::*;
use serde::Serialize;

/// Okabe and Ito's colours, which people with colour blindness can tell apart.
const COLOURS: [[u8; 3]; 7] = [
    [0, 114, 178],
    [213, 94, 0],
    [0, 158, 115],
    [204, 121, 167],
    [230, 159, 0],
    [86, 180, 233],
    [50, 50, 50],
];
/// A longer series is thinned to about this many points.
const MOST_POINTS: usize = 3000;
const FONT: &str = "sans-serif";

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mark {
    Line,
    Dots,
    Crosses,
    /// The points are the outline of a shaded area.
    Area,
}

#[derive(Clone, Debug, Serialize)]
struct Layer {
    mark: Mark,
    label: String,
    /// Red, green and blue.
    colour: [u8; 3],
    points: Vec<(f64, f64)>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Chart {
    title: String,
    axes: [String; 2],
    size: (u32, u32),
    /// Whether a unit is as long on both axes.
    to_scale: bool,
    /// Whether each x is held as its logarithm.
    is_logarithmic: bool,
    layers: Vec<Layer>,
}

fn ink([red, green, blue]: [u8; 3]) -> RGBColor {
    RGBColor(red, green, blue)
}

/// Text that XML can hold, and short enough to fit.
fn printable(text: &str) -> String {
    text.chars()
        .filter(|&c| !c.is_control() && c != '\u{fffe}' && c != '\u{ffff}')
        .take(70)
        .collect()
}

impl Chart {
    pub const BLACK: usize = 6;

    pub fn new(title: &str, x: &str, y: &str) -> Self {
        Self {
            title: printable(title),
            axes: [x, y].map(printable),
            size: (940, 320),
            to_scale: false,
            is_logarithmic: false,
            layers: Vec::new(),
        }
    }

    pub fn sized(self, width: u32, height: u32) -> Self {
        Self { size: (width, height), ..self }
    }

    /// With `true`, both axes span the same length.
    pub fn equal_axes(self, to_scale: bool) -> Self {
        Self { to_scale, ..self }
    }

    /// Puts decades on the x axis. It must come before any layer.
    pub fn logarithmic(self) -> Self {
        Self { is_logarithmic: true, ..self }
    }

    pub fn size(&self) -> (u32, u32) {
        self.size
    }

    /// Adds a layer, which has no legend entry if its label is empty. Points that are not finite are
    /// left out.
    pub fn with(
        mut self,
        mark: Mark,
        colour: usize,
        label: &str,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let points: Vec<_> = points
            .into_iter()
            .map(|(x, y)| (if self.is_logarithmic { x.log10() } else { x }, y))
            .filter(|(x, y)| x.abs() < 1e150 && y.abs() < 1e150)
            .collect();
        let points =
            points.iter().copied().step_by(points.len().div_ceil(MOST_POINTS).max(1)).collect();
        self.layers.push(Layer {
            mark,
            label: printable(label),
            colour: COLOURS[colour % COLOURS.len()],
            points,
        });
        self
    }

    /// Adds a line of (x, mean, sd) with its 95% band.
    pub fn with_band(self, colour: usize, label: &str, points: &[(f64, f64, f64)]) -> Self {
        let edge = |side: f64| points.iter().map(move |&(x, mean, sd)| (x, mean + side * sd));
        self.with(Mark::Area, colour, "", edge(1.96).chain(edge(-1.96).rev())).with(
            Mark::Line,
            colour,
            label,
            edge(0.0),
        )
    }

    fn ranges(&self) -> [Range<f64>; 2] {
        let extent = |part: fn(&(f64, f64)) -> f64| {
            let values = self.layers.iter().flat_map(|layer| &layer.points).map(part);
            let (low, high) = values
                .map(|v| (v, v))
                .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
                .unwrap_or((0.0, 1.0));
            let centre = 0.5 * (low + high);
            (
                centre,
                if high > low {
                    (0.53 * (high - low)).max(1e-12 * centre.abs()).max(1e-150)
                } else {
                    centre.abs().max(1.0)
                },
            )
        };
        let [x, y] = [extent(|point| point.0), extent(|point| point.1)];
        [x, y]
            .map(|(centre, half)| (centre, if self.to_scale { x.1.max(y.1) } else { half }))
            .map(|(centre, half)| centre - half..centre + half)
    }

    pub fn svg(&self) -> Result<String, Box<dyn std::error::Error + Send + Sync>> {
        self.svg_at(self.size)
    }

    pub fn svg_at(
        &self,
        size: (u32, u32),
    ) -> Result<String, Box<dyn std::error::Error + Send + Sync>> {
        let mut text = String::new();
        let area = SVGBackend::with_string(&mut text, size).into_drawing_area();
        area.fill(&WHITE)?;
        let (title, room): (Vec<char>, _) = (self.title.chars().collect(), size.0 as usize / 9);
        let title: String =
            title.iter().take(room).chain((title.len() > room).then_some(&'…')).collect();
        area.draw_text(&title, &(FONT, 19).into(), (12, 6))?;
        // The legend has a strip of its own, where it hides no data.
        let (mut left, mut top) = (12, 16);
        for layer in
            self.layers.iter().filter(|layer| !layer.label.is_empty() && !layer.points.is_empty())
        {
            let width = 32 + 7 * layer.label.chars().count() as i32;
            if top == 16 || left + width > size.0 as i32 {
                (left, top) = (12, top + 18);
            }
            area.draw(&Rectangle::new(
                [(left, top + 3), (left + 14, top + 8)],
                ink(layer.colour).filled(),
            ))?;
            area.draw_text(&layer.label, &(FONT, 15).into(), (left + 19, top))?;
            left += width;
        }
        let below = area.split_vertically(top + 18).1;
        let [x, y] = self.ranges();
        let mut plot = ChartBuilder::on(&below)
            .margin_right(16)
            .x_label_area_size(44)
            .y_label_area_size(80)
            .build_cartesian_2d(x.clone(), y.clone())?;
        plot.configure_mesh()
            .x_desc(&self.axes[0])
            .y_desc(&self.axes[1])
            .x_labels(size.0 as usize / if self.is_logarithmic { 60 } else { 80 })
            .y_labels(7)
            .x_label_formatter(&|&value| {
                if self.is_logarithmic { decade(value) } else { tick(value, &x) }
            })
            .y_label_formatter(&|&value| tick(value, &y))
            .label_style((FONT, 15))
            .max_light_lines(0)
            .bold_line_style(RGBColor(228, 231, 236))
            .draw()?;
        for Layer { mark, colour, points, .. } in &self.layers {
            let colour = ink(*colour);
            match mark {
                Mark::Line => plot.draw_series(LineSeries::new(
                    points.iter().copied(),
                    colour.stroke_width(if points.len() > 1000 { 1 } else { 2 }),
                ))?,
                Mark::Dots => plot.draw_series(points.iter().map(|&point| {
                    Circle::new(point, if points.len() > 500 { 1 } else { 2 }, colour.filled())
                }))?,
                Mark::Crosses => plot.draw_series(
                    points.iter().map(|&point| Cross::new(point, 5, colour.stroke_width(2))),
                )?,
                Mark::Area => plot.draw_series([Polygon::new(points.clone(), colour.mix(0.18))])?,
            };
        }
        area.present()?;
        drop(plot);
        drop((area, below));
        Ok(text)
    }
}

/// Only a whole power of ten gets a label.
fn decade(power: f64) -> String {
    match power.round() as i32 {
        _ if (power - power.round()).abs() > 1e-6 => String::new(),
        whole @ -3..=3 => format!("{:.*}", (-whole).max(0) as usize, 10_f64.powi(whole)),
        whole => format!("1e{whole}"),
    }
}

/// A tick's value, with as many digits as tell it from its neighbours.
fn tick(value: f64, range: &Range<f64>) -> String {
    let (place, size) = (
        ((range.end - range.start) / 12.0).log10().floor(),
        range.start.abs().max(range.end.abs()),
    );
    if size < 1e11 && place > -7.0 {
        let text = format!("{:.*}", (-place).max(0.0) as usize, value + 0.0);
        let text = if text.contains('.') {
            text.trim_end_matches('0').trim_end_matches('.')
        } else {
            &text
        };
        return if text == "-0" { "0" } else { text }.to_owned();
    }
    format!("{value:.*e}", (size.log10().floor() - place).clamp(0.0, 12.0) as usize)
}

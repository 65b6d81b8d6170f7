//! Line plots.

use std::ops::Range;

use plotters::prelude::*;
use rkopt::Result;

use super::{Area, Drawn, axes, chart, grid};

/// Okabe and Ito's colours, which stay distinct for colour-blind readers.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(150, 150, 150),
];

/// Logarithmic axes are drawn as linear ones of the exponent, since plotters loses its own
/// logarithmic ticks below 1e-16.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    Linear,
    Log2,
    Log10,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stroke {
    Plain,
    Marked,
    Dots,
    Guide,
}

pub struct Curve {
    /// An empty label leaves the curve out of the legend.
    label: String,
    points: Vec<(f64, f64)>,
    colour: usize,
    stroke: Stroke,
}

impl Curve {
    pub fn new(label: &str, points: Vec<(f64, f64)>, colour: usize, stroke: Stroke) -> Self {
        Self { label: label.into(), points, colour, stroke }
    }

    fn style(&self) -> ShapeStyle {
        match self.stroke {
            Stroke::Guide => BLACK.mix(0.5).stroke_width(1),
            _ => COLOURS[self.colour % COLOURS.len()].stroke_width(2),
        }
    }
}

pub struct Panel {
    pub title: String,
    /// The label and the scale of each axis.
    pub x: (String, Scale),
    pub y: (String, Scale),
    pub curves: Vec<Curve>,
}

/// The panels, two to a row.
pub fn figure(panels: &[Panel]) -> Result<String> {
    grid(panels, if panels.len() == 1 { (680, 460) } else { (480, 380) }, Panel::draw)
}

impl Scale {
    fn place(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Log2 => value.log2(),
            Self::Log10 => value.log10(),
        }
    }

    fn tick(self, place: f64) -> String {
        match self {
            Self::Linear => super::tick(place),
            _ if (place - place.round()).abs() > 1e-6 => String::new(),
            Self::Log2 => format!("{:.0}", place.exp2()),
            Self::Log10 => format!("1e{:.0}", place.round() + 0.0),
        }
    }
}

/// The range of the values, with a margin.
fn extent(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) =
        values.map(|v| (v, v)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((0.0, 1.0));
    let margin = (0.04 * (high - low)).max(1e-6 * high.abs().max(low.abs()));
    if margin > 1e-300 { low - margin..high + margin } else { -1.0..1.0 }
}

impl Panel {
    fn placed(&self, curve: &Curve) -> Vec<(f64, f64)> {
        let placed = curve.points.iter().map(|&(x, y)| (self.x.1.place(x), self.y.1.place(y)));
        placed.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
    }

    fn draw(&self, area: &Area) -> Drawn {
        let all = || self.curves.iter().flat_map(|curve| self.placed(curve));
        let (x, y) = (extent(all().map(|point| point.0)), extent(all().map(|point| point.1)));
        let area = self.beside_legend(area)?;
        let mut chart = chart(&area, &self.title, x, y)?;
        axes(&mut chart, &self.x.0, &self.y.0)
            .x_label_formatter(&|x| self.x.1.tick(*x))
            .y_label_formatter(&|y| self.y.1.tick(*y))
            .draw()?;
        for curve in &self.curves {
            let (points, colour) = (self.placed(curve), COLOURS[curve.colour % COLOURS.len()]);
            if matches!(curve.stroke, Stroke::Marked | Stroke::Dots) {
                chart.draw_series(
                    points.iter().map(|&point| Circle::new(point, 3, colour.filled())),
                )?;
            }
            match curve.stroke {
                Stroke::Guide => {
                    chart.draw_series(DashedLineSeries::new(points, 6, 4, curve.style()))?
                }
                Stroke::Dots => continue,
                _ => chart.draw_series(LineSeries::new(points, curve.style()))?,
            };
        }
        Ok(())
    }

    /// Draws the legend in rows at the foot of an area, where it covers no curve, and returns the rest.
    fn beside_legend<'a>(&self, area: &Area<'a>) -> Drawn<Area<'a>> {
        /// In pixels: the margin, the length of a sample, the width of a letter and the height of a row.
        const SIZES: [i32; 4] = [14, 20, 8, 20];
        let [margin, sample, letter, row] = SIZES;
        let (width, height) = area.dim_in_pixel();
        let (mut x, mut y) = (margin, 0);
        let mut entries = Vec::new();
        for curve in self.curves.iter().filter(|curve| !curve.label.is_empty()) {
            let length = sample + letter * (curve.label.chars().count() as i32 + 2);
            if x > margin && x + length > width as i32 {
                (x, y) = (margin, y + row);
            }
            entries.push((curve, x, y));
            x += length;
        }
        let (rest, foot) = area.split_vertically(
            height as i32 - if entries.is_empty() { 0 } else { y + row + margin / 2 },
        );
        for (curve, x, y) in entries {
            foot.draw(&PathElement::new(
                [(x, y + row / 2), (x + sample, y + row / 2)],
                curve.style(),
            ))?;
            foot.draw(&Text::new(
                &*curve.label,
                (x + sample + letter / 2, y + row / 5),
                super::LABELS,
            ))?;
        }
        Ok(rest)
    }
}

//! Stability regions.

use plotters::prelude::*;
use rkopt::{Complex, Stability};

use super::{axes, chart, grid};
use crate::failure::Result;

/// The number of samples along each axis.
const RESOLUTION: usize = 380;

/// Shades `|R(z)| ≤ 1` for each titled stability function.
pub fn stability_regions(regions: &[(&str, &Stability)]) -> Result<String> {
    // Poles and zeros lie within about twice the degree from the origin.
    let degree =
        regions.iter().map(|(_, r)| r.numerator.len().max(r.denominator.len())).max().unwrap_or(1);
    let reach = 3.0 * degree as f64;
    let at = |index: usize| reach * (2.0 * index as f64 / RESOLUTION as f64 - 1.0);
    grid(regions, (480, 480), |(title, stability), area| {
        let mut chart = chart(area, &format!("{title}: |R(z)| ≤ 1"), -reach..reach, -reach..reach)?;
        let (function, shade) = (stability.function(), RGBColor(150, 200, 230).filled());
        for row in 0..RESOLUTION {
            let centre = |index: usize| (at(index) + at(index + 1)) / 2.0;
            let is_stable =
                |column: usize| function(Complex::new(centre(column), centre(row))).norm() <= 1.0;
            let columns: Vec<(usize, bool)> =
                (0..RESOLUTION).map(|column| (column, is_stable(column))).collect();
            let runs = columns.chunk_by(|a, b| a.1 == b.1).filter(|run| run[0].1);
            let bar = |run: &[(usize, bool)]| {
                [(at(run[0].0), at(row)), (at(run[0].0 + run.len()), at(row + 1))]
            };
            chart.draw_series(runs.map(|run| Rectangle::new(bar(run), shade)))?;
        }
        Ok(axes(&mut chart, "Re z", "Im z").draw()?)
    })
}

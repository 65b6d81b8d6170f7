//! The summary and the picture of a fit.

use rkopt::{Measurement, Real, Result, Statistics};
use serde_json::Value;

use crate::plot::{Curve, Panel, Scale, Stroke, figure};

pub const NAME: &str = "fit.svg";
/// Of a longer log, every so many rows are drawn.
const MOST_DOTS: usize = 1000;
/// A picture shows the first so many measurements.
const MOST_DRAWN: usize = 32;

pub fn summarise<T: Real>(statistics: &Statistics<T>, summary: &mut Value) {
    let Statistics { names, on_bound, .. } = statistics;
    let by_name = |values: &[Option<T>]| -> Value {
        names
            .iter()
            .zip(values)
            .map(|(name, value)| (name.clone(), value.as_ref().map(T::to_decimal)))
            .collect()
    };
    summary["misfit"] = statistics.misfit.to_decimal().into();
    summary["chosen_weight"] = statistics.chosen_weight.as_ref().map(T::to_decimal).into();
    summary["standard_errors"] = by_name(&statistics.standard_errors);
    summary["correlations"] =
        names.iter().cloned().zip(statistics.correlations.iter().map(|row| by_name(row))).collect();
    summary["on_bound"] = names
        .iter()
        .zip(on_bound)
        .filter(|(_, rests)| **rests)
        .map(|(name, _)| name.clone())
        .collect();
}

/// Each measurement with its fit, and beside that the residuals.
pub fn plot<T: Real>(
    measurements: &[Measurement<T>],
    statistics: &Statistics<T>,
) -> Result<String> {
    let mut panels = Vec::new();
    for (measurement, fitted) in measurements.iter().zip(&statistics.fitted).take(MOST_DRAWN) {
        let [mut data, mut fit, mut residuals] = [const { Vec::new() }; 3];
        for ((time, value, sigma), own) in
            measurement.rows().zip(fitted).step_by(fitted.len().div_ceil(MOST_DOTS))
        {
            data.push((time.to_f64(), value.to_f64()));
            fit.push((time.to_f64(), own.to_f64()));
            residuals.push((time.to_f64(), ((value.clone() - own) / sigma).to_f64()));
        }
        let panel = |title: String, curves| Panel {
            title,
            x: ("t".into(), Scale::Linear),
            y: (String::new(), Scale::Linear),
            curves,
        };
        let curves = vec![
            Curve::new("data", data, 0, Stroke::Dots),
            Curve::new("fit", fit, 1, Stroke::Plain),
        ];
        panels.push(panel(measurement.name().into(), curves));
        panels.push(panel(
            "(data − fit) / sigma".into(),
            vec![Curve::new("", residuals, 0, Stroke::Dots)],
        ));
    }
    figure(&panels)
}

//! Transit time against load, for each node up to its own top rate.

use std::fmt::Write;
use std::path::Path;

use anyhow::ensure;

use crate::bench::Bench;
use crate::trials::{Build, Entry, Run, Trial};

/// In percent of the top rate.
const LOADS: [u32; 5] = [10, 30, 50, 70, 90];
const ROUNDS: usize = 3;
const NODES: [(Trial, &str, &str); 3] = [
    (Trial::Relay, "sigrelay, on memif", "#1a7f4b"),
    (Trial::Osmo, "OsmoSTP over TCP, 16 pairs", "#c2410c"),
    (Trial::OsmoPair, "OsmoSTP over TCP, one pair", "#6d28d9"),
];

struct Curve {
    top: f64,
    /// For each load, the median and the 99th percentile in microseconds.
    points: Vec<[f64; 2]>,
}

fn median(runs: &[Run], figure: impl Fn(&Run) -> f64) -> f64 {
    let mut all = Vec::from_iter(runs.iter().map(figure));
    all.sort_by(f64::total_cmp);
    all[all.len() / 2]
}

/// The runs of each node. `pace` is given its place.
fn runs(
    bench: &mut Bench,
    pace: impl Fn(usize) -> Option<f64>,
) -> anyhow::Result<[Vec<Run>; NODES.len()]> {
    let (entries, mut all) = (
        std::array::from_fn::<_, { NODES.len() }, _>(|at| Entry {
            trial: NODES[at].0,
            build: Build::Ours,
            pace: pace(at),
        }),
        NODES.map(|_| Vec::new()),
    );
    for _ in 0..ROUNDS {
        for ((own, run), Entry { trial, .. }) in
            all.iter_mut().zip(bench.round(&entries)?).zip(entries)
        {
            ensure!(run.clean, "{} has lost MSUs", trial.name());
            own.push(run);
        }
    }
    Ok(all)
}

fn measure(bench: &mut Bench) -> anyhow::Result<[Curve; NODES.len()]> {
    let mut curves = runs(bench, |_| None)?
        .map(|runs| Curve { top: median(&runs, |run| run.rate), points: Vec::new() });
    for load in LOADS {
        let all = runs(bench, |at| Some(curves[at].top * f64::from(load) / 100.0))?;
        for (curve, runs) in curves.iter_mut().zip(all) {
            curve.points.push([
                median(&runs, |run| run.latency_us.p50),
                median(&runs, |run| run.latency_us.p99),
            ]);
        }
    }
    Ok(curves)
}

/// From 1 µs to 1 s, on a logarithmic scale.
fn plot(curves: &[Curve]) -> Result<String, std::fmt::Error> {
    let x = |load: u32| 20 + 6 * load;
    let y = |microseconds: f64| 380.0 - 50.0 * microseconds.clamp(1.0, 1e6).log10();
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 600 430' font-family='sans-serif' font-size='13'>\n\
         <rect width='600' height='430' fill='white'/>\n\
         <text x='320' y='422' text-anchor='middle'>Load, as a share of each one's own top rate</text>\n\
         <text x='420' y='20'>solid: median</text><text x='420' y='38'>dashed: 99th percentile</text>\n",
    );
    for (power, name) in (0..).zip(["1 µs", "10 µs", "100 µs", "1 ms", "10 ms", "100 ms", "1 s"])
    {
        let y = y(10f64.powi(power));
        writeln!(
            svg,
            "<path d='M70 {y}H570' stroke='#ddd'/><text x='62' y='{}' text-anchor='end'>{name}</text>",
            y + 4.0
        )?;
    }
    for load in LOADS {
        writeln!(svg, "<text x='{}' y='400' text-anchor='middle'>{load}%</text>", x(load))?;
    }
    for (row, (curve, (_, name, colour))) in (0..).zip(curves.iter().zip(NODES)) {
        writeln!(svg, "<text x='70' y='{}' fill='{colour}'>{name}</text>", 20 + 18 * row)?;
        for (at, dashes) in ["none", "5 4"].into_iter().enumerate() {
            let points = LOADS.iter().zip(&curve.points);
            let points = String::from_iter(
                points.map(|(&load, point)| format!("{},{:.0} ", x(load), y(point[at]))),
            );
            writeln!(
                svg,
                "<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='2' stroke-dasharray='{dashes}'/>"
            )?;
        }
    }
    Ok(svg + "</svg>\n")
}

/// Prints the figures, and draws them in `file`.
pub(crate) fn run(bench: &mut Bench, file: &Path) -> anyhow::Result<()> {
    let curves = measure(bench)?;
    println!("workload   load    a second  median, µs     99%, µs");
    for (curve, (trial, ..)) in curves.iter().zip(NODES) {
        for (load, [median, high]) in LOADS.into_iter().zip(&curve.points) {
            let rate = curve.top * f64::from(load) / 100.0;
            println!("{:<10}{load:>4}%{rate:>12.0}{median:>12.1}{high:>12.1}", trial.name());
        }
    }
    Ok(std::fs::write(file, plot(&curves)?)?)
}

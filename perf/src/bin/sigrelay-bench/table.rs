//! Medians, ranges and ratios, as a table or as JSON.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::ported::Compilation;
use crate::trials::{Run, Trial};

#[derive(Serialize)]
struct Row {
    /// The run of median rate, among those without loss.
    #[serde(flatten)]
    median: Run,
    lowest: f64,
    highest: f64,
    runs: usize,
    runs_with_loss: usize,
    /// The node's busy time for each MSU, in cycles of the processor's nominal clock.
    cycles_per_msu: Option<f64>,
    limit: Option<&'static str>,
}

#[derive(Default)]
pub(crate) struct Table {
    runs: BTreeMap<Trial, Vec<Run>>,
    pub(crate) compilation: Option<Compilation>,
}

fn processor(field: &str) -> Option<String> {
    let text = std::fs::read_to_string("/proc/cpuinfo").ok()?;
    Some(text.lines().find(|line| line.starts_with(field))?.split_once(": ")?.1.to_owned())
}

impl Table {
    pub(crate) fn add(&mut self, trial: Trial, run: Run) {
        self.runs.entry(trial).or_default().push(run);
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.rows().count() == self.runs.len()
    }

    pub(crate) fn trials(&self) -> impl Iterator<Item = Trial> {
        self.runs.keys().copied()
    }

    pub(crate) fn rate(&self, trial: Trial) -> Option<f64> {
        Some(self.row(trial)?.median.rate)
    }

    fn row(&self, trial: Trial) -> Option<Row> {
        let all = self.runs.get(&trial)?;
        let mut clean: Vec<Run> = all.iter().filter(|run| run.clean).copied().collect();
        clean.sort_by(|a, b| a.rate.total_cmp(&b.rate));
        let median = *clean.get(clean.len().checked_sub(1)? / 2)?;
        let hertz =
            processor("cpu MHz").and_then(|text| text.parse::<f64>().ok()).map(|mega| mega * 1e6);
        let timed = median.node_busy > 0.0;
        let limit = match (median.node_busy > 0.95, median.generator_busy > 0.95) {
            (true, true) => "both",
            _ if median.node_busy >= median.generator_busy => "node",
            _ => "generator",
        };
        Some(Row {
            median,
            lowest: clean.first()?.rate,
            highest: clean.last()?.rate,
            runs: all.len(),
            runs_with_loss: all.len() - clean.len(),
            cycles_per_msu: hertz
                .filter(|_| timed)
                .map(|hertz| hertz * median.node_busy / median.rate),
            limit: timed.then_some(limit),
        })
    }

    fn rows(&self) -> impl Iterator<Item = (String, Row)> {
        self.runs.keys().filter_map(|&trial| Some((trial.name(), self.row(trial)?)))
    }

    fn ratios(&self) -> Vec<(String, f64)> {
        let median = |trial| self.row(trial).map(|row| row.median);
        // OsmoSTP is given the better of its two results.
        let osmo = [Trial::Osmo, Trial::OsmoPair]
            .into_iter()
            .filter_map(median)
            .map(|run| run.rate)
            .reduce(f64::max);
        let against_osmo = |trial: Trial| {
            Some((
                format!("{}_vs_osmo", trial.name().replace('-', "_")),
                median(trial)?.rate / osmo?,
            ))
        };
        let against_testpmd = || {
            Some((
                "relay_vs_testpmd".to_owned(),
                median(Trial::Relay)?.frames / median(Trial::Testpmd)?.frames,
            ))
        };
        let among_ours = [
            ("relay_vs_floor", Trial::Relay, Trial::Floor),
            ("m2pa_vs_m3ua", Trial::M2pa, Trial::Relay),
            ("many_vs_few_rules", Trial::ManyRules, Trial::FewRules),
            ("relay_managed_vs_plain", Trial::RelayManaged, Trial::Relay),
            ("firewall_managed_vs_plain", Trial::FirewallManaged, Trial::Firewall),
            ("ported_vs_firewall", Trial::Ported, Trial::Firewall),
            ("overload_vs_firewall", Trial::Overload, Trial::Firewall),
            ("scale_vs_firewall", Trial::Scale, Trial::Firewall),
            ("two_workers_vs_one", Trial::TwoWorkers, Trial::OneWorker),
            ("violations_vs_firewall", Trial::Violations, Trial::Firewall),
        ];
        let ratio = |(name, one, other): (&str, _, _)| {
            Some((name.to_owned(), median(one)?.rate / median(other)?.rate))
        };
        let ours = [
            Trial::Roaming,
            Trial::Tcp,
            Trial::Relay,
            Trial::Firewall,
            Trial::FirewallManaged,
            Trial::Unbundled,
            Trial::Raw,
        ];
        ours.into_iter()
            .filter_map(against_osmo)
            .chain(against_testpmd())
            .chain(among_ours.into_iter().filter_map(ratio))
            .chain(
                self.compilation
                    .map(|all| ("compile_100m_vs_10m".into(), all.seconds[1] / all.seconds[0])),
            )
            .collect()
    }

    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::json!({
            "processor": processor("model name"),
            "workloads": self.rows().collect::<BTreeMap<_, _>>(),
            "compilation": self.compilation,
            "ratios": self.ratios().into_iter().collect::<BTreeMap<_, _>>(),
        })
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "workload                  a second      lowest     highest  cycles/MSU  node busy  generator busy  limit"
        )?;
        for (name, row) in self.rows() {
            write!(
                f,
                "{name:<22}{:>12.0}{:>12.0}{:>12.0}",
                row.median.rate, row.lowest, row.highest
            )?;
            if let Some(limit) = row.limit {
                let cycles =
                    row.cycles_per_msu.map_or("-".to_owned(), |cycles| format!("{cycles:.0}"));
                let (node, generator) =
                    (100.0 * row.median.node_busy, 100.0 * row.median.generator_busy);
                write!(f, "{cycles:>12}{node:>10.0}%{generator:>15.0}%  {limit}")?;
            }
            match row.runs_with_loss {
                0 => writeln!(f)?,
                lossy => writeln!(f, "  ({lossy} of {} runs had loss)", row.runs)?,
            }
        }
        if let Some(Row { median: Run { violations, reported_octets, .. }, .. }) =
            self.row(Trial::Violations)
        {
            writeln!(
                f,
                "\n{violations:.0} violations a second wrote {reported_octets:.0} octets of reports a second."
            )?;
        }
        if let Some((Compilation { seconds: [few, many], octets_each }, row)) =
            self.compilation.zip(self.row(Trial::Ported))
        {
            let start = row.median.start_seconds;
            writeln!(
                f,
                "\n10 and 100 million ported numbers compiled in {few:.1} and {many:.1} s. Those take {octets_each:.2} octets each, and the gateway started in {start:.1} s."
            )?;
        }
        for trial in
            [Trial::Firewall, Trial::Scale].into_iter().filter(|_| self.row(Trial::Scale).is_some())
        {
            if let Some(Row { median, .. }) = self.row(trial) {
                let Run { start_seconds, links_seconds, reload_seconds, megabytes, .. } = median;
                writeln!(
                    f,
                    "{} started in {start_seconds:.1} s, had its links up {links_seconds:.1} s later, took {megabytes:.0} MB, and reloaded in {reload_seconds:.1} s.",
                    trial.name()
                )?;
            }
        }
        if let Some(Row { median: Run { node_busy, .. }, .. }) = self.row(Trial::Idle) {
            writeln!(f, "Idle links took {:.1}% of the worker.", 100.0 * node_busy)?;
        }
        if let Some(Row { median, .. }) = self.row(Trial::Overload) {
            let Run { offered, congestion_notices, drain_seconds, .. } = median;
            writeln!(
                f,
                "\nOffered {offered:.0} a second, it signalled congestion {congestion_notices} times, and cleared the senders' backlog in {drain_seconds:.3} s."
            )?;
        }
        if self.row(Trial::Osmo).is_some_and(|row| row.median.node_busy < 0.9) {
            writeln!(
                f,
                "\nOsmoSTP did not have its core to itself, so the ratios to it are too high."
            )?;
        }
        writeln!(f)?;
        for (name, ratio) in self.ratios() {
            writeln!(f, "{name:<28}{ratio:>8.2}")?;
        }
        write!(
            f,
            "\nRates are MSUs, and for testpmd frames. OsmoSTP runs M3UA over TCP, not over SCTP."
        )
    }
}

//! `sigrelay conform`: suites of conformance tests, against our own node or any other.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::ensure;
use clap::builder::PossibleValuesParser;
use serde::Serialize;
use sigrelay_conformance::{Outcome, Parameters, Report, SUITES, Suite, Target, Test, Verdict};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The suite to run [default: all that the target's parameters are for]
    #[arg(long, value_name = "NAME", value_parser = PossibleValuesParser::new(SUITES.map(|suite| suite.name)))]
    suite: Option<String>,
    /// Run only these tests; `5` means 5.1, 5.2 and so on
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    only: Vec<String>,
    /// A file of test parameters for a real node [default: our own node, on a simulated clock]
    #[arg(long, value_name = "FILE")]
    target: Option<PathBuf>,
    /// Write a test report here: HTML, JUnit XML, and a pcap and a sequence chart for each test
    #[arg(long, value_name = "DIRECTORY")]
    report: Option<PathBuf>,
    /// Print a JSON line for each test; the sums go to standard error
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Line<'a> {
    suite: &'a str,
    #[serde(flatten)]
    outcome: &'a Outcome,
}

fn describe(Outcome { id, title, verdict, reason, deviation, record }: &Outcome) -> String {
    let times = match &record.measured[..] {
        [] => String::new(),
        [few @ .., _] if few.len() > 3 => format!(" ({}, ...)", few[..3].join(", ")),
        all => format!(" ({})", all.join(", ")),
    };
    let deviation = deviation.as_ref().map(|how| format!("deviation: {how}"));
    let notes = reason.iter().chain(&deviation).map(|note| format!("\n{:23}{note}", ""));
    format!("{id:9}{:14}{title}{times}{}", verdict.name(), notes.collect::<String>())
}

fn choose(
    options: &Options,
    given: Option<&Parameters>,
) -> anyhow::Result<Vec<(&'static Suite, Vec<Test>)>> {
    let named =
        SUITES.iter().filter(|suite| options.suite.as_ref().is_none_or(|name| name == suite.name));
    let served = named.filter(|suite| given.is_none_or(|parameters| parameters.serve(suite)));
    let mut suites = Vec::from_iter(served.map(|suite| (suite, (suite.tests)())));
    ensure!(
        !suites.is_empty(),
        "the parameters are for another suite\n  help: those for SCCP have [titles], those for ISUP have [mobile], and those for MTP have neither"
    );
    let names = |wanted: &str, id: &str| {
        id.eq_ignore_ascii_case(wanted) || id.split('.').next() == Some(wanted)
    };
    for wanted in &options.only {
        ensure!(
            suites.iter().flat_map(|(_, tests)| tests).any(|test| names(wanted, test.id)),
            "no test has the id {wanted}"
        );
    }
    suites.retain_mut(|(_, tests)| {
        tests.retain(|test| {
            options.only.is_empty() || options.only.iter().any(|wanted| names(wanted, test.id))
        });
        !tests.is_empty()
    });
    Ok(suites)
}

pub(crate) fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let given = options.target.as_deref().map(Parameters::load).transpose()?;
    let (suites, mut out, mut verdicts) =
        (choose(options, given.as_ref())?, std::io::stdout(), Vec::new());
    for (suite, tests) in &suites {
        let own = Parameters::parse(suite.parameters)?;
        let (parameters, target) = given
            .as_ref()
            .map_or((&own, Target::Simulated(suite.node)), |given| (given, Target::Real));
        let mut report = options
            .report
            .as_ref()
            .map(|directory| Report::begin(directory, suite, parameters, target))
            .transpose()?;
        if suites.len() > 1 && !options.json {
            writeln!(out, "{}", suite.name)?;
        }
        for test in tests {
            let (began, outcome) = (SystemTime::now(), test.run(parameters, target)?);
            let line = Line { suite: suite.name, outcome: &outcome };
            writeln!(
                out,
                "{}",
                if options.json { serde_json::to_string(&line)? } else { describe(&outcome) }
            )?;
            verdicts.push(outcome.verdict);
            report.as_mut().map(|report| report.add(began, outcome)).transpose()?;
        }
        report.map(Report::finish).transpose()?;
    }
    let count = |wanted| verdicts.iter().filter(|&&verdict| verdict == wanted).count();
    let sums =
        Verdict::ALL.map(|verdict| format!("{} {}", count(verdict), verdict.name())).join(", ");
    if options.json { writeln!(std::io::stderr(), "{sums}") } else { writeln!(out, "\n{sums}") }?;
    let sound = count(Verdict::Fail) + count(Verdict::Inconclusive) == 0;
    Ok(if sound { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

//! Conformance tests, each written once as the neighbours' side of a sequence chart.
//!
//! A test faces our own node on the simulated clock, or any node over real links. The tester
//! shares the gateway's SCTP and its message formats, and none of its M2PA, MTP, SCCP or ISUP procedures.

mod deviation;
mod isup;
mod operations;
mod report;
mod sccp;
mod site;
mod step;
mod tap;
mod tec58121;
mod world;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use serde::Serialize;
use sigrelay_io::memory::Sent;

pub use report::{Report, write_capture};
use step::{Arrow, Step, Stop};

pub struct Suite {
    pub name: &'static str,
    /// The document that the tests are from, and the one that they test against.
    source: &'static str,
    protocol: &'static str,
    /// Our own node's configuration and its parameters, as shipped in the examples.
    pub node: &'static str,
    pub parameters: &'static str,
    pub tests: fn() -> Vec<Test>,
}

pub const TEC_58121: Suite = Suite {
    name: "tec-58121",
    source: "TEC 58121, tests 1 and 4 to 10",
    protocol: "RFC 4165, ITU-T Q.704 and Q.707",
    node: include_str!("../../examples/conform/node.toml"),
    parameters: include_str!("../../examples/conform/parameters.toml"),
    tests: tec58121::tests,
};

pub const EN_301_008: Suite = Suite {
    name: "en-301-008",
    source: "EN 301 008",
    protocol: "ETS 300 009-1",
    node: include_str!("../../examples/conform/sccp-node.toml"),
    parameters: include_str!("../../examples/conform/sccp-parameters.toml"),
    tests: sccp::interoperability,
};

pub const ETS_300_009_3: Suite = Suite {
    name: "ets-300-009-3",
    source: "ETS 300 009-3, annex C",
    tests: sccp::conformance,
    ..EN_301_008
};

pub const ETS_300_482: Suite = Suite {
    name: "ets-300-482",
    source: "ETS 300 482",
    protocol: "ETS 300 303",
    node: include_str!("../../examples/conform/isup-node.toml"),
    parameters: include_str!("../../examples/conform/isup-parameters.toml"),
    tests: isup::tests,
};

pub const SUITES: [Suite; 4] = [TEC_58121, EN_301_008, ETS_300_009_3, ETS_300_482];

/// What the tester knows of a node. One file serves the MTP suite, both SCCP suites, or the ISUP suite.
pub struct Parameters(Kind);

enum Kind {
    Mtp(Box<tec58121::Parameters>),
    Sccp(Box<sccp::Parameters>),
    Isup(Box<isup::Parameters>),
}

impl Parameters {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        Self::parse(&sigrelay_config::read_text(path)?).with_context(|| path.display().to_string())
    }

    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let keys = text.parse::<toml::Table>()?;
        Ok(Self(match ["titles", "mobile"].map(|key| keys.contains_key(key)) {
            [true, _] => Kind::Sccp(sccp::Parameters::parse(text)?.into()),
            [_, true] => Kind::Isup(isup::Parameters::parse(text)?.into()),
            _ => Kind::Mtp(tec58121::Parameters::parse(text)?.into()),
        }))
    }

    pub fn serve(&self, suite: &Suite) -> bool {
        let served: &[Suite] = match self.0 {
            Kind::Mtp(_) => &[TEC_58121],
            Kind::Sccp(_) => &[EN_301_008, ETS_300_009_3],
            Kind::Isup(_) => &[ETS_300_482],
        };
        served.iter().any(|one| one.name == suite.name)
    }

    fn site(&self) -> &site::Site {
        match &self.0 {
            Kind::Mtp(parameters) => &parameters.site,
            Kind::Sccp(parameters) => &parameters.site,
            Kind::Isup(parameters) => &parameters.site,
        }
    }
}

pub struct Test {
    pub id: &'static str,
    pub title: String,
    body: Body,
    /// How it departs from its text against any node.
    deviation: Option<&'static str>,
}

enum Body {
    Mtp(fn(&mut tec58121::Chart<'_>) -> Step),
    Sccp(Box<sccp::Steps>, sccp::Links),
    Isup(fn(&mut isup::Trunk<'_>) -> Step),
    Operations(fn(&operations::Centre) -> Step),
    /// The suite's own specification excludes it.
    Excluded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Fail,
    /// The node could not be brought to where the test begins.
    Inconclusive,
    /// It needs an operator or a local user that the parameters do not give, or is excluded.
    Skipped,
}

impl Verdict {
    pub const ALL: [Self; 4] = [Self::Pass, Self::Fail, Self::Inconclusive, Self::Skipped];

    pub fn name(self) -> &'static str {
        ["pass", "fail", "inconclusive", "skipped"][self as usize]
    }
}

/// What a test has left behind.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Record {
    /// The times that it measured.
    pub measured: Vec<String>,
    /// Every packet between the tester and the node.
    #[serde(skip)]
    pub packets: Vec<Sent>,
    #[serde(skip)]
    arrows: Vec<Arrow>,
    #[serde(skip)]
    took: Duration,
    /// How it departed from its text against this node.
    #[serde(skip)]
    deviations: Vec<&'static str>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub id: &'static str,
    pub title: String,
    pub verdict: Verdict,
    /// Why it did not pass.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Where the test departed from its text, or left a step out. The verdict covers only what it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deviation: Option<String>,
    #[serde(flatten)]
    pub record: Record,
}

/// The node under test.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    /// Our own node with this configuration, on the simulated clock.
    Simulated(&'a str),
    Real,
}

impl Test {
    fn new(id: &'static str, title: impl Into<String>, body: Body) -> Self {
        Self { id, title: title.into(), body, deviation: None }
    }

    /// Whether it runs on the real clock even with no target.
    pub fn is_of_operations(&self) -> bool {
        matches!(self.body, Body::Operations(_))
    }

    /// Fails only if the tester itself cannot start.
    pub fn run(&self, parameters: &Parameters, target: Target<'_>) -> anyhow::Result<Outcome> {
        let (result, record) = match (&self.body, &parameters.0) {
            (Body::Mtp(steps), Kind::Mtp(parameters)) => {
                let mut chart = tec58121::Chart::open(parameters, target)?;
                (steps(&mut chart), chart.finish())
            }
            (Body::Sccp(steps, links), Kind::Sccp(parameters)) => {
                let mut bench = sccp::Bench::open(parameters, target, *links)?;
                (bench.run(steps), bench.finish())
            }
            (Body::Isup(steps), Kind::Isup(parameters)) => {
                let mut trunk = isup::Trunk::open(parameters, target)?;
                (trunk.run(*steps), trunk.finish())
            }
            (Body::Operations(steps), Kind::Mtp(_)) if matches!(target, Target::Simulated(_)) => {
                let (began, centre) = (std::time::Instant::now(), operations::Centre::open()?);
                (steps(&centre), Record { took: began.elapsed(), ..Record::default() })
            }
            (Body::Operations(_), Kind::Mtp(_)) => (
                Err(Stop(
                    Verdict::Skipped,
                    "it needs our own management interface; run it with no target".into(),
                )),
                Record::default(),
            ),
            (Body::Excluded, _) => (
                Err(Stop(Verdict::Skipped, "ETSI leaves it out of the suite".into())),
                Record::default(),
            ),
            _ => bail!("these parameters are for another suite"),
        };
        let (verdict, reason) = result.map_or_else(
            |Stop(verdict, reason)| (verdict, Some(reason)),
            |()| (Verdict::Pass, None),
        );
        let all = Vec::from_iter(self.deviation.iter().chain(&record.deviations).copied());
        let deviation = (verdict != Verdict::Skipped && !all.is_empty()).then(|| all.join(" "));
        Ok(Outcome { id: self.id, title: self.title.clone(), verdict, reason, deviation, record })
    }
}

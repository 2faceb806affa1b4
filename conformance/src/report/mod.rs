//! One suite's test report: HTML, JUnit XML, and a capture and a sequence chart for each test.

mod capture;
mod chart;
mod html;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context;
pub use capture::write_capture;

use crate::site::Identification;
use crate::{Outcome, Parameters, Suite, Target, Verdict};

/// For XML and HTML, whose text cannot hold control characters.
fn escaped(text: &str) -> String {
    let text =
        text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;");
    text.replace(|symbol: char| symbol.is_control() && symbol != '\n', " ")
}

pub struct Report<'s> {
    suite: &'s Suite,
    directory: PathBuf,
    identification: Identification,
    /// Where the node is.
    place: String,
    began: SystemTime,
    /// Without their packets.
    outcomes: Vec<Outcome>,
}

impl<'s> Report<'s> {
    pub fn begin(
        directory: &Path,
        suite: &'s Suite,
        parameters: &Parameters,
        target: Target<'_>,
    ) -> anyhow::Result<Self> {
        fs::create_dir_all(directory.join(suite.name))
            .with_context(|| format!("cannot write in {}", directory.display()))?;
        let (mut identification, mut place) =
            (parameters.site().report.clone(), parameters.site().node.address.to_string());
        if let Target::Simulated(_) = target {
            (identification.name, identification.version) =
                ("sigrelay".into(), env!("CARGO_PKG_VERSION").into());
            place = "Inside the tester, on a simulated network and clock".into();
        }
        Ok(Self {
            suite,
            directory: directory.into(),
            identification,
            place,
            began: SystemTime::now(),
            outcomes: Vec::new(),
        })
    }

    fn write(
        &self,
        name: &str,
        write: impl FnOnce(&Path) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let path = self.directory.join(format!("{}{name}", self.suite.name));
        write(&path).with_context(|| format!("cannot write {}", path.display()))
    }

    /// Takes the outcome of a test that began at this time.
    pub fn add(&mut self, began: SystemTime, mut outcome: Outcome) -> anyhow::Result<()> {
        let (packets, start) = (
            std::mem::take(&mut outcome.record.packets),
            began.duration_since(SystemTime::UNIX_EPOCH)?,
        );
        if outcome.verdict != Verdict::Skipped {
            self.write(&format!("/{}.pcap", outcome.id), |path| {
                write_capture(path, &packets, start)
            })?;
            self.write(&format!("/{}.svg", outcome.id), |path| {
                Ok(fs::write(path, chart::draw(&outcome))?)
            })?;
        }
        self.outcomes.push(outcome);
        Ok(())
    }

    pub fn finish(self) -> anyhow::Result<()> {
        self.write(".html", |path| Ok(fs::write(path, self.html())?))?;
        self.write(".xml", |path| Ok(fs::write(path, self.junit())?))
    }

    fn junit(&self) -> String {
        let name = self.suite.name;
        let cases = self.outcomes.iter().map(|Outcome { id, title, verdict, reason, deviation, record }| {
            let element = ["", "failure", "error", "skipped"][*verdict as usize];
            let inside = reason.as_ref().map(|reason| format!(r#"<{element} message="{}"/>"#, escaped(reason)));
            let deviation = deviation.as_ref().map(|how| format!("\nDeviation: {how}"));
            let (title, time) = (escaped(&format!("{title}{}", deviation.unwrap_or_default())), record.took.as_secs_f64());
            format!("  <testcase classname=\"{name}\" name=\"{id}\" time=\"{time:.3}\">{}<system-out>{title}</system-out></testcase>\n", inside.unwrap_or_default())
        });
        let [_, failures, errors, skipped] = Verdict::ALL
            .map(|verdict| self.outcomes.iter().filter(|one| one.verdict == verdict).count());
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuite name=\"{name}\" tests=\"{}\" failures=\"{failures}\" errors=\"{errors}\" \
             skipped=\"{skipped}\" time=\"{:.3}\" timestamp=\"{}\">\n{}</testsuite>\n",
            self.outcomes.len(),
            self.outcomes.iter().map(|one| one.record.took).sum::<Duration>().as_secs_f64(),
            humantime::format_rfc3339_seconds(self.began),
            String::from_iter(cases),
        )
    }
}

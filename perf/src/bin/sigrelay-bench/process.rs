//! Child processes that end with the benchmark.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use rustix::process::{Pid, Signal, kill_process};
use sigrelay_node::Report;

pub(crate) struct Process {
    child: Child,
    output: BufReader<ChildStdout>,
    log: tempfile::NamedTempFile,
    name: String,
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> anyhow::Result<Self> {
        let (name, log) =
            (command.get_program().display().to_string(), tempfile::NamedTempFile::new()?);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log.reopen()?);
        let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let output = BufReader::new(child.stdout.take().context("no pipe")?);
        Ok(Self { child, output, log, name })
    }

    fn failure(&self) -> String {
        format!(
            "{} failed:\n{}",
            self.name,
            std::fs::read_to_string(self.log.path()).unwrap_or_default()
        )
    }

    /// The next line of its output that starts with `start`.
    pub(crate) fn line(&mut self, start: &str) -> anyhow::Result<String> {
        let found =
            (&mut self.output).lines().map_while(Result::ok).find(|line| line.starts_with(start));
        found.with_context(|| self.failure())
    }

    pub(crate) fn json<T: serde::de::DeserializeOwned>(&mut self) -> anyhow::Result<T> {
        Ok(serde_json::from_str(&self.line("{")?)?)
    }

    pub(crate) fn wait_until(&mut self, ready: impl Fn() -> bool) -> anyhow::Result<()> {
        let start = Instant::now();
        while !ready() {
            if self.child.try_wait()?.is_some() || start.elapsed() > Duration::from_secs(120) {
                bail!(self.failure());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    pub(crate) fn await_log(&mut self, text: &str) -> anyhow::Result<()> {
        let path = self.log.path().to_owned();
        self.wait_until(|| std::fs::read_to_string(&path).is_ok_and(|log| log.contains(text)))
    }

    pub(crate) fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Gives it an empty line.
    pub(crate) fn nudge(&self) -> anyhow::Result<()> {
        self.child
            .stdin
            .as_ref()
            .context("no pipe")?
            .write_all(b"\n")
            .with_context(|| self.failure())
    }

    /// A gateway's counters.
    pub(crate) fn report(&mut self) -> anyhow::Result<Report> {
        self.signal(Signal::USR1)?;
        self.json()
    }

    pub(crate) fn resident_megabytes(&self) -> anyhow::Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let field = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
        Ok(field.context("no resident size")?.trim().parse::<f64>()? * 1024.0 / 1e6)
    }

    /// The processor time that its threads have had.
    pub(crate) fn cpu_seconds(&self) -> anyhow::Result<f64> {
        let mut nanoseconds = 0.0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let schedule = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            nanoseconds += schedule.split(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        Ok(nanoseconds / 1e9)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

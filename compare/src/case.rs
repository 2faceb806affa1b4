//! One seed's configuration and capture, and what each build makes of them.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{fs, io, thread};

use crate::dice::Dice;
use crate::network::Site;
use crate::traffic::{self, Frame, Msu};
use crate::{config, pcap};

const CAPTURE: &str = "traffic.pcap";
const SIDES: [&str; 2] = ["release", "candidate"];

pub(crate) fn run(command: &mut Command) -> io::Result<Output> {
    let program = command.get_program().to_owned();
    let failed = |error| io::Error::other(format!("cannot run {}: {error}", program.display()));
    command.output().map_err(failed)
}

fn text(octets: &[u8]) -> &str {
    str::from_utf8(octets).unwrap_or("(not UTF-8)")
}

/// The first number with this name in a line of `replay`.
fn number(line: &str, name: &str) -> Option<usize> {
    line.split_once(&format!("\"{name}\":"))?.1.split([',', '}']).next()?.parse().ok()
}

pub(crate) struct Case {
    seed: u64,
    directory: PathBuf,
    flags: Vec<&'static str>,
    pub(crate) frames: Vec<Frame>,
}

impl Case {
    /// Writes its files in a directory of their own, within `parent`.
    pub(crate) fn write(seed: u64, messages: usize, sent: bool, parent: &Path) -> io::Result<Self> {
        let (dice, directory) = (&Dice::new(seed), parent.join(format!("seed-{seed}")));
        let site = &Site::random(dice);
        if directory.exists() {
            fs::remove_dir_all(&directory)?;
        }
        fs::create_dir_all(&directory)?;
        for (name, contents) in config::files(dice, site) {
            fs::write(directory.join(name), contents)?;
        }
        let mut flags = vec!["--by-opc", "--json"];
        flags.extend(sent.then_some("--sent"));
        flags.extend(dice.percent(10).then_some("--fields"));
        let frames = traffic::frames(dice, site, messages);
        fs::write(directory.join(CAPTURE), pcap::file(&frames))?;
        Ok(Self { seed, directory, flags, frames })
    }

    /// A failure of the release leaves nothing to compare with.
    fn require(&self, output: &Output) -> io::Result<()> {
        output.status.success().then_some(()).ok_or_else(|| {
            io::Error::other(format!(
                "seed {}: the release fails on the files in {} ({})\n{}",
                self.seed,
                self.directory.display(),
                output.status,
                text(&output.stderr)
            ))
        })
    }

    /// The release compiles the table of ported numbers, which the candidate must be able to read.
    pub(crate) fn replay(&self, [release, candidate]: [&Path; 2]) -> io::Result<[Output; 2]> {
        let [file, ported, capture] =
            [config::FILE, config::PORTED, CAPTURE].map(|name| self.directory.join(name));
        if ported.exists() {
            let mut compile = Command::new(release);
            self.require(&run(compile.args(["numbers", "compile"]).args([&file, &ported]))?)?;
        }
        let replay = |binary| {
            run(Command::new(binary).arg("replay").args([&file, &capture]).args(&self.flags))
        };
        let (old, new) = thread::scope(|scope| {
            let new = scope.spawn(|| replay(candidate));
            (replay(release), new.join().expect("running a command does not panic"))
        });
        let outputs = [old?, new?];
        self.require(&outputs[0])?;
        Ok(outputs)
    }

    /// The MSU that a line is about. Without `--sent`, any in its frame that have its label.
    fn subjects<'c>(&'c self, line: &str) -> impl Iterator<Item = (usize, &'c Msu)> {
        let frame = number(line, "frame").and_then(|at| self.frames.get(at.checked_sub(1)?));
        let (place, label) =
            (number(line, "place"), ["opc", "dpc", "sls"].map(|n| number(line, n)));
        (1..).zip(frame.into_iter().flat_map(|frame| &frame.msus)).filter(move |(at, msu)| {
            let own = [msu.opc, msu.dpc, msu.sls.into()].map(|value| Some(value as usize));
            place.map_or(own == label, |place| place == *at)
        })
    }

    /// Describes the first difference, since later ones may only follow from it.
    pub(crate) fn difference(&self, [old, new]: &[Output; 2]) -> Option<String> {
        if old == new {
            return None;
        }
        let lines = [old, new].map(|output| Vec::from_iter(text(&output.stdout).lines()));
        let longest = lines[0].len().max(lines[1].len());
        let unequal =
            Vec::from_iter((0..longest).filter(|&at| lines[0].get(at) != lines[1].get(at)));
        let mut out = format!("seed {}: {} of {longest} lines differ\n", self.seed, unequal.len());
        if let Some(&first) = unequal.first() {
            let pair = lines.each_ref().map(|lines| lines.get(first).copied().unwrap_or("(none)"));
            let frame = number(pair[0], "frame").unwrap_or(0);
            for (place, Msu { opc, dpc, si, ni, priority, sls, data }) in self.subjects(pair[0]) {
                let hex = String::from_iter(data.iter().map(|octet| format!("{octet:02x}")));
                _ = writeln!(
                    out,
                    "  frame {frame}, MSU {place}: opc {opc}, dpc {dpc}, si {si}, ni {ni}, \
                     priority {priority}, sls {sls}, data {hex}"
                );
            }
            for (side, line) in SIDES.into_iter().zip(pair) {
                _ = writeln!(out, "  {side:<9}  {line}");
            }
            let agreed = pair[0].bytes().zip(pair[1].bytes()).take_while(|(a, b)| a == b).count();
            let context = pair[0].get(agreed.saturating_sub(40)..agreed).unwrap_or_default();
            _ = writeln!(out, "  they part after: {context}");
        }
        if !new.status.success() || unequal.is_empty() {
            _ = writeln!(out, "  the candidate ends with {}:\n{}", new.status, text(&new.stderr));
        }
        let (directory, flags) = (self.directory.display(), self.flags.join(" "));
        _ = writeln!(out, "  in {directory}: sigrelay replay {} {CAPTURE} {flags}", config::FILE);
        Some(out)
    }

    /// Leaves each build's output beside the files.
    pub(crate) fn keep(&self, outputs: &[Output; 2]) -> io::Result<()> {
        SIDES.into_iter().zip(outputs).try_for_each(|(side, output)| {
            fs::write(self.directory.join(format!("{side}.jsonl")), &output.stdout)?;
            fs::write(self.directory.join(format!("{side}.log")), &output.stderr)
        })
    }

    pub(crate) fn remove(&self) -> io::Result<()> {
        fs::remove_dir_all(&self.directory)
    }
}

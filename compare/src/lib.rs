//! Compares two builds of sigrelay through `replay`, on seeded random configurations and captures.
//!
//! It uses none of the product's code, so a change to the product cannot change what it is tested
//! with.

mod case;
mod census;
mod config;
mod dice;
mod network;
mod numbering;
mod pcap;
mod traffic;

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use case::Case;
pub use census::Census;

/// How many messages one seed has, with its configuration.
pub const MESSAGES_PER_SEED: usize = 5000;

pub struct Comparison {
    pub release: PathBuf,
    pub candidate: PathBuf,
    /// The first seed. The others follow it.
    pub seed: u64,
    pub messages: usize,
    /// It stops when this many seeds have shown a difference.
    pub most_differences: usize,
    /// Where each seed's files are written. Those of a seed that fails are kept.
    pub directory: PathBuf,
}

#[derive(Default)]
pub struct Report {
    pub configurations: usize,
    pub messages: usize,
    /// Whether the release has `--sent`. If not, only outcomes, rules and routes were compared.
    pub has_octets: bool,
    /// Of the release's output.
    pub census: Census,
    /// The first difference of each seed that has any.
    pub differences: Vec<String>,
}

fn has_sent(binary: &Path) -> io::Result<bool> {
    let help = case::run(Command::new(binary).args(["replay", "--help"]))?;
    Ok(String::from_utf8_lossy(&help.stdout).contains("--sent"))
}

impl Comparison {
    /// Fails if the release refuses a configuration or passes a message over, or if there are no
    /// messages.
    pub fn run(&self) -> io::Result<Report> {
        if self.messages == 0 {
            return Err(io::Error::other("nothing was compared"));
        }
        let mut report = Report { has_octets: has_sent(&self.release)?, ..Report::default() };
        while report.messages < self.messages && report.differences.len() < self.most_differences {
            let seed = self.seed.wrapping_add(report.configurations as u64);
            let messages = MESSAGES_PER_SEED.min(self.messages - report.messages);
            let case = Case::write(seed, messages, report.has_octets, &self.directory)?;
            let outputs = case.replay([&self.release, &self.candidate])?;
            let lines = String::from_utf8_lossy(&outputs[0].stdout);
            let listed = lines.lines().count();
            if listed != messages {
                case.keep(&outputs)?;
                let problem = format!("seed {seed}: the release lists {listed} of {messages} MSUs");
                return Err(io::Error::other(problem));
            }
            report.census.add(&case.frames, &lines);
            report.configurations += 1;
            report.messages += messages;
            match case.difference(&outputs) {
                None => case.remove()?,
                Some(difference) => {
                    case.keep(&outputs)?;
                    report.differences.push(difference);
                }
            }
        }
        Ok(report)
    }
}

//! `sigrelay replay`: each MSU of a capture through the real stages, with every link up.

mod effects;
mod recorder;
mod trial;

use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use serde::Serialize;
use sigrelay_capture::Layers;
use sigrelay_counters::Outcome;
use sigrelay_explain::describe;
use sigrelay_firewall::Decoded;
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu};

use trial::{Settled, Trial, Verdict};

/// An MSU's serial number is its frame's, above this many bits for its place in the frame.
const PLACE: u32 = 20;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The configuration
    file: PathBuf,
    /// A pcap or pcapng file
    capture: PathBuf,
    /// The linkset that the MSUs arrive on [default: the first]
    #[arg(long, value_name = "LINKSET")]
    from: Option<String>,
    /// Take each MSU to come on the linkset that leads to its OPC, where one does
    #[arg(long)]
    by_opc: bool,
    /// List only the MSUs that fare otherwise under this configuration
    #[arg(long, value_name = "FILE")]
    against: Option<PathBuf>,
    /// Print a JSON line for each MSU; the sums go to standard error
    #[arg(long)]
    json: bool,
    /// Add the fields that screening rules can match to each line
    #[arg(long, requires = "json")]
    fields: bool,
    /// Add the octets of all that is sent, the rules that match and the counts to each line
    #[arg(long, requires = "json")]
    sent: bool,
}

#[derive(Serialize)]
struct Line<'a> {
    frame: u64,
    opc: u32,
    dpc: u32,
    si: u8,
    ni: u8,
    sls: u8,
    #[serde(flatten)]
    verdict: &'a Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    against: Option<&'a Verdict>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<&'a Decoded>,
    #[serde(skip_serializing_if = "Option::is_none")]
    place: Option<u64>,
    #[serde(flatten)]
    effects: Option<&'a effects::Effects>,
}

struct Listing<'o, W> {
    options: &'o Options,
    out: W,
    msus: u64,
    sums: BTreeMap<(Outcome, String), u64>,
    /// Those that one configuration has settled and the other still holds.
    unpaired: HashMap<u64, Settled>,
}

impl<W: Write> Listing<'_, W> {
    fn add(&mut self, own: &Settled, other: Option<&Verdict>) -> io::Result<()> {
        self.msus += 1;
        if other.is_some_and(|other| other.agrees(&own.verdict)) {
            return Ok(());
        }
        let text = own.verdict.describe()
            + &other.map(|other| format!(" -> {}", other.describe())).unwrap_or_default();
        let (frame, Label { opc, dpc, si, ni, sls, .. }) = (own.serial >> PLACE, own.label);
        if self.options.json {
            let (verdict, fields) =
                (&own.verdict, own.decoded.as_ref().filter(|_| self.options.fields));
            let line = Line {
                frame,
                opc: opc.0,
                dpc: dpc.0,
                si: si.0,
                ni,
                sls: sls.0,
                verdict,
                against: other,
                fields,
                place: self.options.sent.then_some(own.serial % (1 << PLACE)),
                effects: own.effects.as_ref(),
            };
            serde_json::to_writer(&mut self.out, &line)?;
            writeln!(self.out)?;
        } else if let Some(decoded) = &own.decoded {
            writeln!(
                self.out,
                "frame {frame}: {text}\n    opc {}, dpc {}, {decoded}",
                opc.0, dpc.0
            )?;
        }
        *self.sums.entry((own.verdict.whole, text)).or_default() += 1;
        Ok(())
    }

    fn collect(&mut self, trials: &mut [Trial]) -> io::Result<()> {
        let is_alone = trials.len() == 1;
        for (side, trial) in trials.iter_mut().enumerate() {
            for new in trial.log.settled.drain(..) {
                match self.unpaired.remove(&new.serial) {
                    None if is_alone => self.add(&new, None)?,
                    None => _ = self.unpaired.insert(new.serial, new),
                    Some(other) if side == 0 => self.add(&new, Some(&other.verdict))?,
                    Some(own) => self.add(&own, Some(&new.verdict))?,
                }
            }
        }
        Ok(())
    }
}

pub(crate) fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let decodes = if options.json { options.fields } else { options.against.is_some() };
    let mut trials = vec![Trial::load(&options.file, options, decodes)?];
    let (from, variant) = trials[0].entrance();
    let from = from.to_owned();
    if let Some(other) = &options.against {
        trials
            .push(Trial::load(other, options, false).with_context(|| other.display().to_string())?);
        anyhow::ensure!(
            trials[1].entrance() == (&*from, variant),
            "the MSUs would come on another linkset in each configuration\n  help: name one that both have, with --from"
        );
    }
    let out = BufWriter::new(io::stdout().lock());
    let mut listing =
        Listing { options, out, msus: 0, sums: BTreeMap::new(), unpaired: HashMap::new() };
    let (mut layers, mut frames, mut written, mut now) = (Layers::default(), 0, Ok(()), Time::ZERO);
    let file = std::fs::File::open(&options.capture)
        .with_context(|| format!("cannot open {}", options.capture.display()))?;
    let read = sigrelay_capture::read(file, |frame| {
        // The clock never goes back, and a wrong time cannot run it out.
        (frames, now) = (
            frames + 1,
            now.max(Time::ZERO + frame.time.min(std::time::Duration::from_secs(u32::MAX.into()))),
        );
        let mut msus = Vec::new();
        layers.read(variant, &frame, &mut |msu: Msu<'_>| {
            msus.push(((frames << PLACE) + 1 + msus.len() as u64, msu.label, msu.data.to_vec()));
        });
        trials.iter_mut().for_each(|trial| trial.take(now, &msus));
        written = listing.collect(&mut trials);
        written.is_ok()
    });
    written?;
    trials.iter_mut().for_each(|trial| trial.advance(now, Time::NEVER));
    listing.collect(&mut trials)?;

    let Listing { mut out, msus, sums, .. } = listing;
    let others = if options.by_opc { " where no linkset leads to the OPC" } else { "" };
    let mut text = format!("{msus} MSUs in {frames} frames, as if from {from}{others}\n");
    if let Some(other) = &options.against {
        text += &format!(
            "{:>10}  fare otherwise under {}\n",
            sums.values().sum::<u64>(),
            other.display()
        );
    }
    for ((_, what), count) in sums {
        text += &format!("{count:>10}  {what}\n");
    }
    for (what, count) in layers.passed_over() {
        text += &format!("{count:>10}  passed over: {what}\n");
    }
    if frames > 0 || read.is_ok() {
        if options.json {
            io::stderr().write_all(text.as_bytes())
        } else {
            out.write_all(text.as_bytes())
        }?;
    }
    out.flush()?;
    read.with_context(|| format!("{}, after {frames} frames", options.capture.display()))?;
    Ok(ExitCode::SUCCESS)
}

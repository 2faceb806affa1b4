//! The table of the `ported` workload, and what it takes to compile it.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::ensure;
use serde::Serialize;

use crate::links::Links;
use crate::workloads;

pub(crate) const PREFIXES: &str = "prefixes.csv";
pub(crate) const CALLED: &str = "called.csv";
pub(crate) const SETTINGS: &str = "[portability]\nfile = \"numbers\"\ncountry_code = \"999\"\nown_routing_numbers = [\"d100\"]\nrelay = {}\n";
const SIZES: [usize; 2] = [10_000_000, 100_000_000];
/// How many numbers are called under each prefix.
const EACH: usize = 4;
/// The numbers have 14 digits.
const FIRST: u64 = 99_900_000_000_000;
const COUNT: u64 = 100_000_000_000;

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Compilation {
    /// For each of the two sizes.
    pub(crate) seconds: [f64; 2],
    /// Of the larger.
    pub(crate) octets_each: f64,
}

/// There are a hundred, which follow from a number's first digits, so that its translation is found
/// among as many prefixes as without them.
fn routing_number(number: u64) -> u64 {
    (number - FIRST) / (COUNT / 100)
}

fn write_rows(
    path: &Path,
    header: &str,
    mut rows: impl FnMut(&mut BufWriter<File>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 20, File::create(path)?);
    writeln!(out, "{header}")?;
    rows(&mut out)?;
    Ok(out.into_inner()?.sync_all()?)
}

pub(crate) fn prepare(sigrelay: &Path, directory: &Path) -> anyhow::Result<Compilation> {
    let (mut random, mut called, plain) =
        (fastrand::Rng::with_seed(3), Vec::new(), workloads::prefixes(workloads::PREFIXES, false)?);
    write_rows(&directory.join(PREFIXES), "prefix,point_code,ssn", |out| {
        for (prefix, rest) in plain.lines().skip(1).filter_map(|row| row.split_once(',')) {
            let span = 10u64.pow(14 - prefix.len() as u32);
            let first = prefix.parse::<u64>()? * span;
            called.extend((0..EACH).map(|_| first + random.u64(..span)));
            writeln!(out, "999d0{:02}{},{rest}", routing_number(first), &prefix[3..])?;
        }
        Ok(())
    })?;
    write_rows(&directory.join(CALLED), "prefix", |out| {
        Ok(called.iter().try_for_each(|number| writeln!(out, "{number}"))?)
    })?;
    // With no other tables, whose reading would be timed too.
    let bare = directory.join("bare.toml");
    fs::write(&bare, Links::on("kind = \"raw\"").relay(0) + SETTINGS)?;
    let (csv, mut seconds) = (directory.join("numbers.csv"), [0.0; 2]);
    for (size, seconds) in SIZES.into_iter().zip(&mut seconds) {
        write_rows(&csv, "number,routing_number", |out| {
            let mut all = called
                .iter()
                .copied()
                .chain(std::iter::repeat_with(|| FIRST + random.u64(..COUNT)))
                .take(size);
            Ok(all
                .try_for_each(|number| writeln!(out, "{number},d0{:02}", routing_number(number)))?)
        })?;
        let (began, mut command) = (Instant::now(), Command::new(sigrelay));
        let status = command
            .args(["numbers", "compile"])
            .args([&bare, &csv])
            .stdout(Stdio::null())
            .status()?;
        ensure!(status.success(), "the ported numbers do not compile");
        *seconds = began.elapsed().as_secs_f64();
    }
    fs::remove_file(csv)?;
    Ok(Compilation {
        seconds,
        octets_each: fs::metadata(directory.join("numbers"))?.len() as f64 / SIZES[1] as f64,
    })
}

//! Carries MSUs through a simulated quad of STPs, under seeded faults. `scripts/soak` builds and starts it.

mod quad;
mod round;

use std::process::ExitCode;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread;

use anyhow::Context;
use clap::Parser;

#[derive(Parser)]
struct Options {
    /// How many rounds, each with a seed and a quad of its own
    #[arg(long, default_value_t = 50)]
    rounds: u64,
    /// How many MSUs in each
    #[arg(long, default_value_t = 20_000_000, value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,
    /// The first round's seed. The same seed and count give the same run
    #[arg(long, default_value_t = 1)]
    seed: u32,
}

fn main() -> ExitCode {
    let (Options { rounds, count, seed }, next) = (Options::parse(), AtomicU64::new(0));
    let (mut faults, mut sums, mut failures) = (round::Faults::new(), [0; 6], 0);
    thread::scope(|scope| {
        let (sender, results) = mpsc::channel();
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            let turns = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            let mut seeds =
                turns.take_while(|&turn| turn < rounds).map(|turn| turn + u64::from(seed));
            let sender = sender.clone();
            scope.spawn(move || {
                seeds.all(|seed| sender.send((seed, round::run(seed, count))).is_ok())
            });
        }
        drop(sender);
        for (seed, result) in results {
            match result.with_context(|| format!("seed {seed}")) {
                Ok((it, more)) => {
                    let is_clean = it.is_clean() && it.sent == count;
                    let verdict = if is_clean { "clean".into() } else { format!("FAILED\n{it}") };
                    eprintln!("seed {seed}: {:.0} simulated seconds, {verdict}", it.seconds);
                    failures += u64::from(!is_clean);
                    let own =
                        [it.sent, it.received, it.lost, it.duplicated, it.reordered, it.corrupted];
                    sums.iter_mut().zip(own).for_each(|(sum, more)| *sum += more);
                    more.into_iter()
                        .for_each(|(kind, times)| *faults.entry(kind).or_default() += times);
                }
                Err(error) => {
                    eprintln!("{error:#}");
                    failures += 1;
                }
            }
        }
    });
    let names = ["sent", "received", "lost", "duplicated", "reordered", "corrupted"];
    for (name, number) in
        names.into_iter().zip(sums).chain(faults).chain([("rounds failed", failures)])
    {
        println!("{name:<26}{number:>12}");
    }
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

//! The command that `scripts/compare` runs.

use std::process::ExitCode;

use sigrelay_compare::Comparison;

const USAGE: &str = "usage: sigrelay-compare RELEASE CANDIDATE [--messages N] [--seed N] \
                     [--differences N] [--directory PATH]";

fn options() -> Option<Comparison> {
    let mut words = std::env::args_os().skip(1);
    let mut comparison = Comparison {
        release: words.next()?.into(),
        candidate: words.next()?.into(),
        seed: 1,
        messages: 1_000_000,
        most_differences: 5,
        directory: "target/compare".into(),
    };
    while let Some(flag) = words.next() {
        let value = words.next()?;
        let number = || value.to_str()?.parse::<usize>().ok();
        match flag.to_str()? {
            "--messages" => comparison.messages = number()?,
            "--seed" => comparison.seed = number()? as u64,
            "--differences" => comparison.most_differences = number().filter(|&most| most > 0)?,
            "--directory" => comparison.directory = value.into(),
            _ => return None,
        }
    }
    Some(comparison)
}

fn main() -> ExitCode {
    let result = options().ok_or(USAGE.to_owned());
    let report = match result.and_then(|options| options.run().map_err(|why| why.to_string())) {
        Ok(report) => report,
        Err(problem) => {
            eprintln!("{problem}");
            return ExitCode::from(2);
        }
    };
    println!("{}", report.census);
    report.differences.iter().for_each(|difference| println!("{difference}"));
    if !report.has_octets {
        println!(
            "The release has no `replay --sent`: octets, copies and counts were not compared."
        );
    }
    println!(
        "{} messages compared under {} configurations, of which {} show a difference",
        report.messages,
        report.configurations,
        report.differences.len()
    );
    ExitCode::from(u8::from(!report.differences.is_empty()))
}

//! Lines of commands: from a script, or typed with history and completion.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use anyhow::{Context, anyhow};
use clap::ArgMatches;
use rustyline::error::ReadlineError;
use rustyline::history::{DefaultHistory, History};
use serde_json::json;
use sigrelay_management::commands::table::cell;
use sigrelay_management::{Client, Failure};

use super::{Session, grammar};

fn lines() -> clap::Command {
    grammar::with_commands(
        clap::Command::new("")
            .no_binary_name(true)
            .subcommand_required(true)
            .override_usage("COMMAND, or `help COMMAND`, or `exit`"),
    )
}

/// `None` for a line with no command.
fn parse(line: &str) -> anyhow::Result<Option<ArgMatches>> {
    let words = shlex::split(line).context("a quotation mark is not closed")?;
    let checked = |line: ArgMatches| {
        grammar::check(&line).map(|()| line).map_err(|usage| usage.format(&mut lines()))
    };
    let parse = |words| lines().try_get_matches_from(words).and_then(checked);
    Ok((!words.is_empty()).then(|| parse(words)).transpose()?)
}

/// The whole script is checked before its first command is given. Returns whether all went well.
pub(super) fn run_script(session: &Session, text: &str) -> anyhow::Result<bool> {
    let at = |number: usize| {
        move |error: anyhow::Error| {
            anyhow!(
                "line {number}: {}",
                format!("{error:#}").trim_start_matches("error: ").trim_end()
            )
        }
    };
    let parsed = (1..)
        .zip(text.trim_start_matches('\u{feff}').lines())
        .map(|(number, line)| Ok((number, parse(line).map_err(at(number))?)));
    for (number, line) in parsed.collect::<anyhow::Result<Vec<_>>>()? {
        if !line.map_or(Ok(true), |line| session.obey(&line)).map_err(at(number))? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Completes commands, their options, and the names of links.
struct Helper(Client);

impl Helper {
    fn candidates(&self, before: &str) -> Vec<String> {
        let (all, words) = (lines(), before.split_whitespace().filter(|&word| word != "help"));
        let command =
            words.fold(&all, |command, word| command.find_subcommand(word).unwrap_or(command));
        let mut found =
            Vec::from_iter(command.get_subcommands().map(|own| own.get_name().to_owned()));
        found.extend(
            command
                .get_arguments()
                .filter_map(|argument| Some(format!("--{}", argument.get_long()?))),
        );
        if command.get_arguments().any(|argument| argument.get_id() == "link") {
            let links = self.0.call("links", &json!({})).unwrap_or_default();
            found.extend(links.as_array().into_iter().flatten().filter_map(|link| {
                Some(shlex::try_quote(&cell(&link["name"])).ok()?.into_owned())
            }));
        }
        found
    }
}

impl rustyline::completion::Completer for Helper {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &rustyline::Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..cursor].rfind(' ').map_or(0, |space| space + 1);
        let fitting = self
            .candidates(&line[..start])
            .into_iter()
            .filter(|word| word.starts_with(&line[start..cursor]));
        Ok((start, fitting.map(|word| word + " ").collect()))
    }
}

impl rustyline::hint::Hinter for Helper {
    type Hint = String;
}
impl rustyline::highlight::Highlighter for Helper {}
impl rustyline::validate::Validator for Helper {}
impl rustyline::Helper for Helper {}

/// A line editor captures SIGINT while it exists, so each is dropped before its command runs.
fn read_line(
    client: &Client,
    config: &rustyline::Config,
    history: &mut DefaultHistory,
) -> rustyline::Result<String> {
    let mut editor = rustyline::Editor::with_history(config.clone(), std::mem::take(history))?;
    editor.set_helper(Some(Helper(client.clone())));
    let line = editor.readline("sigrelay> ");
    std::mem::swap(history, editor.history_mut());
    line
}

/// Ctrl-C gives up a line or a command, and Ctrl-D leaves.
pub(super) fn converse(session: &mut Session) -> anyhow::Result<()> {
    session.client.call("whoami", &json!({}))?;
    let interrupted = session.client.interrupted.clone();
    signal_hook::flag::register(signal_hook::consts::SIGINT, interrupted.clone())?;
    let config = rustyline::Config::builder()
        .max_history_size(1000)?
        .auto_add_history(true)
        .completion_type(rustyline::CompletionType::List)
        .build();
    let mut history = DefaultHistory::with_config(&config);
    let file = std::env::var_os("HOME").map(|home| PathBuf::from(home).join(".sigrelay_history"));
    // A history file that cannot be read or written is ignored.
    let _ = file.iter().try_for_each(|file| history.load(file));
    loop {
        let line = match read_line(&session.client, &config, &mut history) {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            line => line?,
        };
        let _ = file.iter().try_for_each(|file| history.append(file));
        interrupted.store(false, Relaxed);
        let result = match parse(&line) {
            _ if matches!(line.trim(), "exit" | "quit") => return Ok(()),
            Ok(None) => continue,
            Ok(Some(line)) => session.obey(&line).map(drop),
            Err(error) => error.downcast::<clap::Error>().and_then(|usage| Ok(usage.print()?)),
        };
        if let Err(error) = &result {
            writeln!(io::stderr(), "error: {error:#}")?;
        }
        writeln!(io::stdout(), "[{}]", humantime::format_rfc3339_seconds(SystemTime::now()))?;
        if result.is_err_and(|error| {
            error.downcast_ref::<Failure>().is_some_and(|failure| failure.status == 401)
        }) {
            session.log_in()?;
        }
    }
}

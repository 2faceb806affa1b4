//! `sigrelay ctl`: commands to a running gateway, one at a time, from a script, or in a shell.

mod grammar;
mod link;
mod shell;
mod view;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use clap::ArgMatches;
use serde_json::{Value, json};
use sigrelay_management::commands::{Command, table};
use sigrelay_management::{Client, Place};

/// The command line, whose grammar derives from the gateway's commands.
pub(crate) struct Options(ArgMatches);

impl clap::Args for Options {
    fn augment_args(ctl: clap::Command) -> clap::Command {
        grammar::with_commands(grammar::with_connection(ctl))
    }

    fn augment_args_for_update(ctl: clap::Command) -> clap::Command {
        Self::augment_args(ctl)
    }
}

impl clap::FromArgMatches for Options {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        grammar::check(matches)?;
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}

/// Reads a password from the terminal without echo or, with no terminal, from the next line of
/// standard input.
fn ask_password(prompt: &str) -> anyhow::Result<String> {
    if io::stdin().is_terminal() {
        return Ok(rpassword::prompt_password(format!("{prompt}: "))?);
    }
    let mut line = String::new();
    ensure!(
        io::stdin().read_line(&mut line)? > 0,
        "standard input has no line for the {}",
        prompt.to_lowercase()
    );
    Ok(line.trim_end_matches(['\r', '\n']).into())
}

fn text_of(path: &str) -> anyhow::Result<Value> {
    Ok(sigrelay_config::read_text(path.as_ref())?.into())
}

struct Session {
    client: Client,
    /// The user who has logged in, and may have to log in again.
    user: Option<String>,
    /// The output format for a line that does not choose one.
    form: view::Form,
}

impl Session {
    fn log_in(&mut self) -> anyhow::Result<()> {
        self.user.iter().try_for_each(|user| self.client.log_in(user, &ask_password("Password")?))
    }

    /// The arguments on a command line, with its passwords prompted for and its files read.
    fn arguments(&self, command: &Command, matches: &ArgMatches) -> anyhow::Result<Value> {
        let mut all = grammar::arguments(command, matches);
        for key in command.arguments.keys().filter(|key| key.contains("password")) {
            let is_new = key.starts_with("new");
            let password = ask_password(if is_new { "New password" } else { "Current password" })?;
            ensure!(
                !is_new || !io::stdin().is_terminal() || ask_password("Again")? == password,
                "the two differ"
            );
            all.insert(key.clone(), password.into());
        }
        let mut named = |key| all.remove(key).map(|path| table::cell(&path));
        let more = match (named("text"), named("file"), named("files")) {
            (_, Some(file), _) if matches!(self.client.place, Place::Socket(_)) => {
                json!({ "file": std::path::absolute(file)? })
            }
            (_, Some(file), _) => json!({ "text": text_of(&file)? }),
            (Some(file), _, tables) => {
                let beside = |name: &str| {
                    Ok((
                        name.to_owned(),
                        text_of(&Path::new(&file).with_file_name(name).to_string_lossy())?,
                    ))
                };
                let tables = tables.iter().flat_map(|names| names.split(',')).map(beside);
                json!({ "text": text_of(&file)?, "files": tables.collect::<anyhow::Result<serde_json::Map<_, _>>>()? })
            }
            _ => json!({}),
        };
        all.extend(more.as_object().cloned().unwrap_or_default());
        Ok(all.into())
    }

    fn download(
        &self,
        command: &Command,
        arguments: &Value,
        output: Option<&PathBuf>,
    ) -> anyhow::Result<()> {
        let is_text = matches!(command.name, "metrics" | "config export")
            || arguments["name"].as_str().is_some_and(|name| name.ends_with(".csv"));
        let result = match output {
            Some(path) => self.client.download(command.name, arguments, &mut Lazy(path, None)),
            None if io::stdout().is_terminal() && !is_text => {
                bail!("this is not text\n  help: give --output, or a pipe")
            }
            None => self.client.download(command.name, arguments, &mut io::stdout()),
        };
        // An interrupt is the normal way to end a trace early.
        let is_ended = |error: &anyhow::Error| {
            command.name == "trace"
                && error
                    .downcast_ref::<io::Error>()
                    .is_some_and(|own| own.kind() == io::ErrorKind::Interrupted)
        };
        result.or_else(|error| if is_ended(&error) { Ok(()) } else { Err(error) })
    }

    /// Runs a command, and returns whether it succeeded.
    fn obey(&self, line: &ArgMatches) -> anyhow::Result<bool> {
        let (command, matches) = grammar::chosen(line).context("there is no command")?;
        let arguments = self.arguments(command, matches)?;
        if command.is_download {
            return self.download(command, &arguments, matches.get_one("output")).map(|()| true);
        }
        let answer = self.client.call(command.name, &arguments)?;
        io::stdout().write_all(
            view::show(command, &answer, view::Form::of(matches).unwrap_or(self.form))?.as_bytes(),
        )?;
        Ok(answer["failures"].as_array().is_none_or(Vec::is_empty))
    }
}

/// A file that is created only at the first write, so that a refused command leaves none.
struct Lazy<'p>(&'p Path, Option<File>);

impl Write for Lazy<'_> {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        let create =
            || File::options().write(true).create(true).truncate(true).mode(0o600).open(self.0);
        let file = self.1.take().map_or_else(create, Ok).map_err(|cause| {
            io::Error::new(cause.kind(), format!("{}: {cause}", self.0.display()))
        })?;
        self.1.insert(file).write(octets)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn run(Options(matches): &Options) -> anyhow::Result<ExitCode> {
    let path = |key| matches.get_one::<PathBuf>(key).map(PathBuf::as_path);
    let place = match matches.get_one::<String>("url") {
        Some(url) => Place::url(url, path("ca"))?,
        None => Place::Socket(path("socket").unwrap_or("/run/sigrelay/ctl".as_ref()).into()),
    };
    let client = Client {
        token: std::env::var("SIGRELAY_TOKEN").ok().filter(|token| !token.is_empty()),
        ..Client::new(place)
    };
    let mut session = Session {
        client,
        user: matches.get_one("user").cloned(),
        form: view::Form::of(matches).unwrap_or_default(),
    };
    session.log_in()?;
    let result = match (matches.subcommand(), path("script")) {
        (Some(_), _) => session.obey(matches),
        (None, Some(script)) => shell::run_script(&session, &sigrelay_config::read_text(script)?),
        (None, None) if io::stdin().is_terminal() => shell::converse(&mut session).map(|()| true),
        (None, None) => shell::run_script(&session, &io::read_to_string(io::stdin())?),
    };
    // A session that cannot be ended times out.
    let _ =
        session.user.iter().try_for_each(|_| session.client.call("logout", &json!({})).map(drop));
    Ok(if result? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

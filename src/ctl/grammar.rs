//! The gateway's commands as command lines.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, value_parser};
use serde_json::{Map, Value};
use sigrelay_management::Place;
use sigrelay_management::commands::{self, Command};

/// The first word of each two-word command, with its help.
const GROUPS: [(&str, &str); 10] = [
    ("config", "Change the configuration, or look into its versions"),
    ("translation", "Add, change or remove a global title translation"),
    ("list", "Add a value to a screening list, or remove one"),
    ("partner", "Add or remove a roaming partner or its ranges"),
    ("numbers", "Read or change the table of ported numbers"),
    ("user", "Add, change or remove a user"),
    ("group", "Change or remove a group of users"),
    ("class", "Move a command into another class"),
    ("token", "Make or revoke an API token"),
    ("backup", "Make or fetch a backup"),
];

pub(super) fn with_connection(ctl: clap::Command) -> clap::Command {
    let option = |name: &'static str, value, help| {
        Arg::new(name)
            .long(name)
            .value_name(value)
            .help(help)
            .global(true)
            .help_heading("The gateway")
    };
    let path = |name, value, help| option(name, value, help).value_parser(value_parser!(PathBuf));
    let about = "With no command, it is a shell; or it reads a script from standard input. A token is taken from SIGRELAY_TOKEN.";
    ctl.after_help(about).args([
        path("socket", "PATH", "Its `[management] socket` [default: /run/sigrelay/ctl]").short('s'),
        option("url", "URL", "Its API, in the place of the socket")
            .conflicts_with("socket")
            .value_parser(|url: &str| Place::parts(url).map(|_| url.to_owned())),
        path("ca", "FILE", "The certificates to trust [default: the system's]"),
        option("user", "NAME", "Log in as this user; the password is asked for").short('u'),
        path("script", "FILE", "Give the commands in this file, up to the first that fails")
            .short('f')
            .global(false),
    ])
}

/// The arguments that are given on a command line. A password is prompted for instead, and a text
/// is read from a file.
fn keys(command: &Command) -> impl Iterator<Item = &String> {
    let is_implied = |key: &str| {
        key.contains("password") || key == "text" && command.arguments.contains_key("file")
    };
    command.arguments.keys().filter(move |key| !is_implied(key))
}

/// The range of an integer with this schema.
fn range(schema: &Value) -> RangeInclusive<u64> {
    let widest = if schema["format"] == "uint32" { u32::MAX.into() } else { u64::MAX };
    schema["minimum"].as_u64().unwrap_or(0)..=schema["maximum"].as_u64().unwrap_or(widest)
}

fn argument(command: &Command, key: &String) -> Arg {
    let help = match &**key {
        "text" => "A file with the whole configuration",
        "files" => "Tables beside that file, to be sent with it",
        _ => command.arguments[key]["description"].as_str().unwrap_or_default(),
    };
    let is_required = command.required.contains(key) || key == "file";
    let argument = Arg::new(key)
        .help(help.to_owned())
        .required(is_required)
        .value_name(if key == "text" { "FILE".into() } else { key.to_uppercase() });
    let argument = match command.operands.iter().position(|operand| operand == key) {
        Some(place) => argument.index(place + 1),
        None => argument.long(key.replace('_', "-")),
    };
    match command.type_of(key) {
        "boolean" => argument.action(ArgAction::SetTrue),
        "integer" => {
            argument.value_parser(value_parser!(u64).range(range(&command.arguments[key])))
        }
        "array" | "object" => argument.action(ArgAction::Append),
        _ => argument,
    }
}

pub(super) fn with_commands(ctl: clap::Command) -> clap::Command {
    let flag = |name: &'static str, help| {
        Arg::new(name).long(name).help(help).action(ArgAction::SetTrue).global(true)
    };
    let ctl = ctl.args([
        flag("json", "Print the answer as JSON"),
        flag("csv", "Print a list as CSV").conflicts_with("json"),
    ]);
    commands::ALL.iter().filter(|command| command.name != "login").fold(ctl, |ctl, command| {
        let (group, name) = command.name.split_once(' ').unwrap_or(("", command.name));
        let output = Arg::new("output")
            .long("output")
            .short('w')
            .value_name("FILE")
            .help("Write it to this file")
            .value_parser(value_parser!(PathBuf));
        let own = clap::Command::new(name)
            .about(command.summary)
            .args(keys(command).map(|key| argument(command, key)))
            .args(command.is_download.then_some(output));
        match GROUPS.iter().find(|(own, _)| *own == group) {
            None => ctl.subcommand(own),
            Some(_) if ctl.find_subcommand(group).is_some() => {
                ctl.mut_subcommand(group, |group| group.subcommand(own))
            }
            Some(&(group, about)) => ctl.subcommand(
                clap::Command::new(group)
                    .about(about)
                    .subcommand_required(true)
                    .arg_required_else_help(true)
                    .subcommand(own),
            ),
        }
    })
}

/// The command that a line names, and its own part of the line.
pub(super) fn chosen(line: &ArgMatches) -> Option<(&'static Command, &ArgMatches)> {
    let (first, matches) = line.subcommand()?;
    let (name, matches) =
        matches.subcommand().map_or((first.into(), matches), |(second, matches)| {
            (format!("{first} {second}"), matches)
        });
    Some((commands::named(&name).ok()?, matches))
}

/// Refuses the combinations that the grammar cannot express.
pub(super) fn check(line: &ArgMatches) -> Result<(), clap::Error> {
    let refusal = match chosen(line) {
        Some(_) if line.try_contains_id("script").unwrap_or(false) => {
            "give a command or a script, and not both"
        }
        Some((command, own)) if own.get_flag("csv") && command.columns.is_empty() => {
            "--csv is for a command whose answer is a list"
        }
        _ => return Ok(()),
    };
    Err(clap::Error::raw(ErrorKind::ArgumentConflict, refusal))
}

pub(super) fn arguments(command: &Command, matches: &ArgMatches) -> Map<String, Value> {
    let given = |key: &String| match command.type_of(key) {
        "boolean" => matches.get_flag(key).then_some(true.into()),
        "integer" => matches.get_one::<u64>(key).map(|&number| number.into()),
        // They hold commas of their own.
        _ if key == "edits" => {
            matches.get_many::<String>(key).map(|texts| texts.cloned().collect())
        }
        _ => matches
            .get_many::<String>(key)
            .map(|texts| command.value_of(key, &Vec::from_iter(texts.cloned()).join(","))),
    };
    keys(command).filter_map(|key| Some((key.clone(), given(key)?))).collect()
}

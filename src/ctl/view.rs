//! An answer, for a person or for a program.

use anyhow::ensure;
use clap::ArgMatches;
use serde_json::Value;
use sigrelay_management::commands::Command;
use sigrelay_management::commands::table::{self, cell, printable};
use sigrelay_portability::{Entry, Reply};

use crate::status::counted;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Form {
    #[default]
    Text,
    Json,
    Csv,
}

impl Form {
    pub(super) fn of(matches: &ArgMatches) -> Option<Self> {
        [("json", Self::Json), ("csv", Self::Csv)]
            .into_iter()
            .find(|(flag, _)| matches.get_flag(flag))
            .map(|(_, form)| form)
    }
}

fn numbers(reply: Reply) -> String {
    match reply {
        Reply::Status(status) => crate::numbers::describe(&status),
        Reply::Entry(Entry { number, routing_number: None }) => format!("{number} is not ported\n"),
        Reply::Entry(Entry { number, routing_number: Some(to) }) => {
            format!("{number} has routing number {to}\n")
        }
        Reply::Applied { applied, absent: 0, .. } => {
            format!("{} applied\n", counted(applied, "change"))
        }
        Reply::Applied { applied, absent, .. } => format!(
            "{} applied; {} found nothing to remove\n",
            counted(applied, "change"),
            counted(absent, "removal")
        ),
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn verification(test: &Value) -> String {
    let words = |list: &Value| Vec::from_iter(items(list).map(cell));
    let mut routes = test["routes"].clone();
    routes
        .as_array_mut()
        .into_iter()
        .flatten()
        .for_each(|route| route["point_codes"] = words(&route["point_codes"]).join(" ").into());
    let columns = [
        ("RESULT".into(), "result"),
        ("REPORTED BY".into(), "reported_by"),
        ("POINT CODES".into(), "point_codes"),
    ];
    format!(
        "{}\n{}\n",
        table::aligned(&columns, &routes),
        [vec![cell(&test["result"])], words(&test["failures"])].concat().join(", ")
    )
}

fn change(outcome: &Value) -> String {
    let links = ["added", "removed", "restarted"]
        .map(|what| (what, cell(&outcome[format!("links_{what}")])));
    let links = links
        .iter()
        .filter(|(_, names)| !names.is_empty())
        .map(|(what, names)| format!("links {what}: {names}\n"));
    let (difference, version) = (cell(&outcome["difference"]), &outcome["version"]);
    let end = match outcome["applied"].as_bool() {
        Some(true) if version == 0 => "it runs now, and is archived once the disk has room".into(),
        Some(true) => format!("version {version} runs now"),
        _ if difference.is_empty() => format!("nothing differs from version {version}"),
        _ => format!("not applied; version {version} still runs"),
    };
    format!("{difference}{}{end}\n", String::from_iter(links))
}

pub(super) fn show(command: &Command, answer: &Value, form: Form) -> anyhow::Result<String> {
    let text = match command.name {
        _ if form == Form::Json => return Ok(format!("{answer}\n")),
        _ if form == Form::Csv => {
            ensure!(
                !command.columns.is_empty(),
                "it has been carried out, but its answer is not a list"
            );
            return Ok(table::csv(&command.columns, answer));
        }
        _ if !command.columns.is_empty() => table::aligned(&command.columns, answer),
        "link" => super::link::show(answer),
        "mrvt" => verification(answer),
        "explain" => items(&answer["steps"])
            .map(|step| {
                format!(
                    "{:12}{}\n",
                    cell(&step["stage"]),
                    cell(&step["text"]).replace('\n', "\n              ")
                )
            })
            .collect(),
        "token add" => cell(&answer["token"]) + "\n",
        "config diff" => cell(&answer["difference"]),
        "config show" => {
            // On standard error, since the text may be redirected to a file.
            eprintln!("version {}", answer["version"]);
            cell(&answer["text"])
        }
        _ if answer.get("difference").is_some() => change(answer),
        name if name.starts_with("numbers") => numbers(serde_json::from_value(answer.clone())?),
        _ if answer.as_object().is_some_and(|fields| fields.is_empty()) => String::new(),
        _ => format!("{answer:#}\n"),
    };
    let warnings =
        items(&answer["warnings"]).map(|warning| format!("warning: {}\n", cell(warning)));
    Ok(printable(&(String::from_iter(warnings) + &text)))
}

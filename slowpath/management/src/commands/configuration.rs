//! The commands that change the configuration, and that look into its versions.

use std::collections::BTreeMap;
use std::io::Cursor;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::class::CONFIGURATION;
use super::{Call, Command, Download, Nothing, command};
use crate::Failure;
use crate::editor::{Edit, Outcome, Source, Terms, archive};

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// Why, for the archive
    comment: Option<String>,
    /// Check it and show the difference, and change nothing
    #[serde(default)]
    dry_run: bool,
    /// Undo it unless it is confirmed within this time, such as 5m
    confirm_within: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub(crate) struct Based {
    /// Refuse it unless this is still the running version
    base: Option<u32>,
    #[serde(flatten)]
    options: Options,
}

#[derive(Deserialize, JsonSchema)]
struct Whole {
    /// The whole configuration
    text: String,
    /// The version that it was made from, which must still be the running one
    base: u32,
    /// Tables to be written beside it, each as the text of the file with that name
    #[serde(default)]
    files: BTreeMap<String, String>,
    #[serde(flatten)]
    options: Options,
}

#[derive(Deserialize, JsonSchema)]
struct Place {
    /// Such as linkset.hlr.screening, or route.2: an entry is chosen by its name, or by its place from 1
    key: String,
    #[serde(flatten)]
    based: Based,
}

#[derive(Deserialize, JsonSchema)]
struct Setting {
    #[serde(flatten)]
    place: Place,
    /// As in TOML; a plain word needs no quotes
    value: String,
}

#[derive(Deserialize, JsonSchema)]
struct Several {
    /// Each is 'set KEY VALUE', 'add KEY VALUE' or 'remove KEY'
    edits: Vec<String>,
    #[serde(flatten)]
    based: Based,
}

#[derive(Deserialize, JsonSchema)]
struct Rollback {
    version: u32,
    #[serde(flatten)]
    based: Based,
}

#[derive(Deserialize, JsonSchema)]
struct Export {
    /// [default: the running one]
    version: Option<u32>,
    /// One of its tables, in the place of the configuration itself
    name: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Comparison {
    from: u32,
    /// [default: the running one]
    to: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
struct Current {
    version: u32,
    text: String,
    /// The names of its tables.
    files: Vec<String>,
    /// How long is left to confirm it in.
    undo_in_seconds: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
struct Difference {
    difference: String,
}

impl Based {
    /// With this base and this comment, where it has none.
    pub(crate) fn or(self, version: u32, comment: String) -> Self {
        let comment = self.options.comment.or(Some(comment));
        Self { base: self.base.or(Some(version)), options: Options { comment, ..self.options } }
    }
}

pub(crate) fn submit(
    call: &Call<'_>,
    source: Source,
    Based { base, options }: Based,
) -> Result<Outcome, Failure> {
    let span = |text: String| {
        let span = sigrelay_config::parse_duration(&text)
            .ok()
            .filter(|span| (Duration::from_secs(1)..=Duration::from_secs(86_400)).contains(span));
        span.ok_or_else(|| Failure::invalid("`confirm_within` is a time from 1s to 24h"))
    };
    let comment = options.comment.unwrap_or_default().chars().take(500).collect();
    let terms = Terms {
        base,
        comment,
        is_trial: options.dry_run,
        undo_after: options.confirm_within.map(span).transpose()?,
    };
    call.site.editor.submit(call.site, call.caller, source, terms)
}

fn show(call: &Call<'_>, _: Nothing) -> Result<Current, Failure> {
    let running = call.site.editor.running();
    Ok(Current {
        version: running.version,
        text: running.text.clone(),
        files: running.files.keys().filter(|name| !name.is_empty()).cloned().collect(),
        undo_in_seconds: running
            .undo_at
            .map(|at| at.saturating_duration_since(std::time::Instant::now()).as_secs()),
    })
}

fn export(call: &Call<'_>, Export { version, name }: Export) -> Result<Download, Failure> {
    let (version, name) =
        (version.unwrap_or(call.site.editor.running().version), name.unwrap_or_default());
    let digest = archive::files(&call.site.state, version)?.remove(&name);
    let digest = digest
        .ok_or_else(|| Failure::unknown(format!("version {version} has no file {name:?}")))?;
    Ok(Download(
        "text/plain; charset=utf-8",
        Box::new(Cursor::new(archive::contents(&call.site.state, &name, &digest)?)),
    ))
}

fn compare(call: &Call<'_>, Comparison { from, to }: Comparison) -> Result<Difference, Failure> {
    let state = &call.site.state;
    let (old, new) = (
        archive::files(state, from)?,
        archive::files(state, to.unwrap_or(call.site.editor.running().version))?,
    );
    Ok(Difference { difference: archive::difference(state, &old, &new, &BTreeMap::new()) })
}

pub(super) fn commands() -> Vec<Command> {
    let class = CONFIGURATION;
    vec![
        command(
            "config show",
            "GET config",
            class,
            "Print the running configuration, and its version",
            show,
        ),
        command(
            "config apply <text>",
            "PUT config",
            class,
            "Replace the configuration",
            |call, Whole { text, base, files, options }| {
                let files =
                    files.into_iter().map(|(name, text)| (name, text.into_bytes())).collect();
                submit(call, Source::Text(text, files), Based { base: Some(base), options })
            },
        ),
        command(
            "config reload",
            "POST config/reload",
            class,
            "Apply the file as it is on the host, as SIGHUP does",
            |call, based| submit(call, Source::Disk, based),
        ),
        command(
            "config set <key> <value>",
            "POST config/set",
            class,
            "Change one setting",
            |call, Setting { place, value }| {
                submit(call, Source::Edits(vec![(place.key, Edit::Set(value))]), place.based)
            },
        ),
        command(
            "config add <key> <value>",
            "POST config/add",
            class,
            "Add an entry: at the end of a list such as route, or before one such as screen.3",
            |call, Setting { place, value }| {
                submit(call, Source::Edits(vec![(place.key, Edit::Add(value))]), place.based)
            },
        ),
        command(
            "config remove <key>",
            "POST config/remove",
            class,
            "Remove a setting or an entry",
            |call, Place { key, based }| {
                submit(call, Source::Edits(vec![(key, Edit::Remove)]), based)
            },
        ),
        command(
            "config edit <edits>",
            "POST config/edit",
            class,
            "Make several edits as one change",
            |call, Several { edits, based }| {
                let edits = edits.iter().map(|line| Edit::parse(line)).collect::<Result<_, _>>()?;
                submit(call, Source::Edits(edits), based)
            },
        ),
        command(
            "config rollback <version>",
            "POST config/rollback",
            class,
            "Go back to an earlier version, as a new one",
            |call, Rollback { version, based }| submit(call, Source::Version(version), based),
        ),
        command(
            "config confirm",
            "POST config/confirm",
            class,
            "Keep a change that would undo itself",
            |call, _: Nothing| call.site.editor.confirm(call.site).map(|()| Nothing {}),
        ),
        command(
            "config versions",
            "GET config/versions",
            class,
            "List the last 1000 versions, the newest first",
            |call, _: Nothing| archive::versions(&call.site.state),
        )
        .shown_as("version time author comment"),
        command(
            "config export <version>",
            "GET config/export",
            class,
            "Print a version, or one of its tables",
            export,
        ),
        command(
            "config diff <from> <to>",
            "GET config/diff",
            class,
            "Compare two versions",
            compare,
        ),
    ]
}

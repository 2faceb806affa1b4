//! Every command, declared once. The API's routes, its OpenAPI document, `sigrelay ctl` and the command
//! classes all derive from this list.

mod access;
pub(crate) mod configuration;
mod link;
mod reports;
pub(crate) mod state;
pub mod table;

use std::cell::RefCell;
use std::io::Read;
use std::sync::{Arc, LazyLock};

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::access::{Caller, Credential, log};
use crate::{Failure, Site};

/// The default class of each command.
pub(crate) mod class {
    pub(crate) const STATE: &str = "state";
    pub(crate) const CONTROL: &str = "control";
    pub(crate) const SUBSCRIBERS: &str = "subscribers";
    pub(crate) const CONFIGURATION: &str = "configuration";
    pub(crate) const ACCOUNTING: &str = "accounting";
    pub(crate) const BACKUP: &str = "backup";
    pub(crate) const SECURITY: &str = "security";
    /// Fixed classes, which no command can enter or leave: for anyone, for any user, and for the
    /// local socket.
    pub(crate) const OPEN: &str = "(open)";
    pub(crate) const OWN: &str = "(own)";
    pub(crate) const HOST: &str = "(host)";
}

pub(crate) struct Call<'c> {
    pub(crate) site: &'c Arc<Site>,
    pub(crate) caller: &'c Caller,
    /// Whom the log is to name, if a login has shown that.
    pub(crate) known_as: RefCell<Option<Caller>>,
}

/// An answer that is not JSON. A read that is interrupted is tried again while the client waits.
pub(crate) struct Download(pub(crate) &'static str, pub(crate) Box<dyn Read + Send>);

pub(crate) enum Answer {
    Json(Value),
    Download(Download),
}

pub(crate) trait Output {
    fn answer(self) -> Answer;
    fn schema(generator: &mut SchemaGenerator) -> Option<Schema>;
}

impl<T: Serialize + JsonSchema> Output for T {
    fn answer(self) -> Answer {
        Answer::Json(serde_json::to_value(self).unwrap_or_default())
    }

    fn schema(generator: &mut SchemaGenerator) -> Option<Schema> {
        Some(generator.subschema_for::<T>())
    }
}

impl Output for Download {
    fn answer(self) -> Answer {
        Answer::Download(self)
    }

    fn schema(_: &mut SchemaGenerator) -> Option<Schema> {
        None
    }
}

/// The arguments of a command that has none, and the answer of one that has nothing to say.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Nothing {}

type Run = dyn Fn(&Call<'_>, Value) -> Result<Answer, Failure> + Send + Sync;

pub struct Command {
    /// One or two words.
    pub name: &'static str,
    /// The arguments that `ctl` takes by position.
    pub operands: Vec<&'static str>,
    pub method: &'static str,
    pub path: &'static str,
    pub summary: &'static str,
    /// Each a heading and a field, if its answer is shown as a table.
    pub columns: Vec<(String, &'static str)>,
    /// The JSON schema of each argument.
    pub arguments: Map<String, Value>,
    pub required: Vec<String>,
    pub is_download: bool,
    pub(crate) class: &'static str,
    pub(crate) output: fn(&mut SchemaGenerator) -> Option<Schema>,
    run: Box<Run>,
}

/// `usage` is the name and then each `<operand>`; `route` is a method and a path.
pub(crate) fn command<A: DeserializeOwned + JsonSchema, R: Output>(
    usage: &'static str,
    route: &'static str,
    class: &'static str,
    summary: &'static str,
    run: impl Fn(&Call<'_>, A) -> Result<R, Failure> + Send + Sync + 'static,
) -> Command {
    let mut generator = schemars::generate::SchemaSettings::draft2020_12()
        .with(|settings| settings.inline_subschemas = true)
        .into_generator();
    let run = move |call: &Call<'_>, arguments| {
        let arguments = serde_json::from_value(arguments)
            .map_err(|why| Failure::invalid(format!("an argument is wrong: {why}")))?;
        run(call, arguments).map(R::answer)
    };
    Command::new(
        usage,
        route,
        class,
        summary,
        (generator.root_schema_for::<A>().into(), R::schema),
        Box::new(run),
    )
}

impl Command {
    fn new(
        usage: &'static str,
        route: &'static str,
        class: &'static str,
        summary: &'static str,
        (input, output): (Value, fn(&mut SchemaGenerator) -> Option<Schema>),
        run: Box<Run>,
    ) -> Self {
        let (name, operands) = usage.split_at(usage.find('<').unwrap_or(usage.len()));
        let (method, path) = route.split_once(' ').unwrap_or_default();
        Self {
            name: name.trim_end(),
            operands: operands.split(['<', '>', ' ']).filter(|word| !word.is_empty()).collect(),
            columns: Vec::new(),
            arguments: input["properties"].as_object().cloned().unwrap_or_default(),
            required: serde_json::from_value(input["required"].clone()).unwrap_or_default(),
            is_download: output(&mut SchemaGenerator::default()).is_none(),
            method,
            path,
            summary,
            class,
            output,
            run,
        }
    }

    /// A column is a field, or `heading=field`. One that ends in `?` is left out unless a row has it.
    pub(crate) fn shown_as(self, columns: &'static str) -> Self {
        let column = |text: &'static str| {
            let (heading, field) = text.split_once('=').unwrap_or((text, text));
            (heading.trim_end_matches('?').replace('_', " ").to_uppercase(), field)
        };
        Self { columns: columns.split(' ').map(column).collect(), ..self }
    }

    /// The path, with `/api/v1` before it unless the route lies outside the API.
    pub fn full_path(&self) -> String {
        if self.path.starts_with('/') { self.path.into() } else { format!("/api/v1/{}", self.path) }
    }

    pub(crate) fn only_asks(&self) -> bool {
        self.method == "GET"
    }

    pub(crate) fn has_argument(&self, key: &str) -> bool {
        self.arguments.contains_key(key)
    }

    /// An argument's JSON type.
    pub fn type_of(&self, key: &str) -> &str {
        let given = self.arguments.get(key).map_or(&Value::Null, |schema| &schema["type"]);
        given.as_str().or(given[0].as_str()).unwrap_or("string")
    }

    /// Parses an argument that came as text, in a path, a query or a command line.
    pub fn value_of(&self, key: &str, text: &str) -> Value {
        match self.type_of(key) {
            "array" => text.split(',').filter(|item| !item.is_empty()).collect(),
            "string" => text.into(),
            _ => text.parse().unwrap_or_else(|_| text.into()),
        }
    }

    fn check(&self, arguments: &Value) -> Result<(), Failure> {
        for (key, value) in arguments.as_object().into_iter().flatten() {
            let fits = match self.type_of(key) {
                _ if !self.has_argument(key) => {
                    let known =
                        Vec::from_iter(self.arguments.keys().map(String::as_str)).join(", ");
                    return Err(Failure::invalid(format!(
                        "`{}` does not have one of these arguments\n  help: it has: {known}",
                        self.name
                    )));
                }
                "string" => value.is_string(),
                "integer" => value.is_u64(),
                "boolean" => value.is_boolean(),
                "array" => value.is_array(),
                _ => value.is_object(),
            };
            // The value is not repeated, since it may be a secret.
            if !fits && !value.is_null() {
                return Err(Failure::invalid(format!(
                    "`{key}` takes a value of type {}, and none below zero",
                    self.type_of(key)
                )));
            }
        }
        Ok(())
    }

    /// Refuses a caller who may not give this command, and logs the refusal.
    pub(crate) fn admit(&self, site: &Site, caller: &Caller) -> Result<(), Failure> {
        site.authorize(caller, self).inspect_err(|failure| {
            if caller.credential != Credential::None {
                site.note(caller, self, String::new(), Some(failure));
            }
        })
    }

    /// Carries it out for a caller who has been admitted, and logs it.
    pub(crate) fn run(
        &self,
        site: &Arc<Site>,
        caller: &Caller,
        arguments: Value,
    ) -> Result<Answer, Failure> {
        let call = Call { site, caller, known_as: RefCell::default() };
        // An unknown user name may be a password typed in the wrong field.
        let shown =
            if self.class == class::OPEN { String::new() } else { log::shown(self, &arguments) };
        let result = self.check(&arguments).and_then(|()| (self.run)(&call, arguments));
        if !self.only_asks() || self.class != class::OPEN && caller.credential != Credential::None {
            site.note(
                call.known_as.borrow().as_ref().unwrap_or(caller),
                self,
                shown,
                result.as_ref().err(),
            );
        }
        result
    }
}

pub static ALL: LazyLock<Vec<Command>> = LazyLock::new(|| {
    [
        state::commands(),
        link::commands(),
        crate::provisioning::commands(),
        reports::commands(),
        configuration::commands(),
        access::commands(),
    ]
    .into_iter()
    .flatten()
    .collect()
});

pub fn named(name: &str) -> Result<&'static Command, Failure> {
    ALL.iter()
        .find(|command| command.name == name)
        .ok_or_else(|| Failure::unknown(format!("no command is called {name:?}")))
}

pub(crate) fn run_as_host(site: &Arc<Site>, who: &str, name: &str) -> Result<Answer, Failure> {
    named(name)?.run(site, &Caller::host(who), json!({}))
}

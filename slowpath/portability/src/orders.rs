//! What an operator can have a running gateway do to its table.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::compile::{COMPILING, Rows};
use crate::table::{Draft, Table};
use crate::{Error, Store};

/// A file of differences is held in memory, and goes to the journal as one batch.
const MOST_DIFFERENCES: usize = 10_000_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Order {
    Status,
    Show {
        number: String,
    },
    /// With no routing number, the entry is removed.
    Change {
        number: String,
        range_end: Option<String>,
        routing_number: Option<String>,
    },
    /// A CSV file of differences.
    Apply {
        file: PathBuf,
    },
    Compact,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub numbers: u64,
    pub ranges: u64,
    /// The length of the file.
    pub octets: u64,
    /// The changes that are not yet compacted into it.
    pub changes: u64,
}

impl Status {
    pub(crate) fn of(table: &Table, changes: u64) -> Self {
        Self {
            numbers: table.numbers.singles(),
            ranges: table.numbers.ranges().len() as u64,
            octets: table.octets,
            changes,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Entry {
    /// In international form.
    pub number: String,
    pub routing_number: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Reply {
    Status(Status),
    Applied {
        applied: u64,
        /// The removals among them that found nothing to remove.
        absent: u64,
        /// What is doubtful in the file, such as a column that is ignored.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        warnings: Vec<String>,
    },
    Entry(Entry),
}

impl Store {
    fn entry(&self, number: u64) -> Reply {
        Reply::Entry(Entry {
            number: number.to_string(),
            routing_number: self.numbers().get(number).map(|digits| digits.to_string()),
        })
    }

    /// A change is on disk and in service when this returns. The error is a sentence for the operator.
    pub fn obey(&mut self, order: &Order) -> Result<Reply, String> {
        if !matches!(order, Order::Status | Order::Show { .. })
            && Draft::is_under_way(self.path(), COMPILING)
        {
            return Err("a new table is being compiled, and would replace this\n  help: try again when it is done".into());
        }
        // A change to a table whose file has gone would be lost at the next start.
        match (self.refresh(), order) {
            (Ok(()), _) | (_, Order::Status | Order::Show { .. }) => {
                self.carry_out(order).map_err(|error| error.to_string())
            }
            (Err(why), _) => Err(why),
        }
    }

    fn carry_out(&mut self, order: &Order) -> Result<Reply, Error> {
        let reader = self.settings.reader;
        Ok(match order {
            Order::Status => Reply::Status(self.status()),
            Order::Show { number } => self.entry(reader.number(number)?),
            Order::Change { number, range_end, routing_number } => {
                let change = reader.change(
                    number,
                    range_end.as_deref().unwrap_or_default(),
                    routing_number.as_deref(),
                )?;
                if self.apply(&[change], Error::from)? > 0 {
                    let fix = "name a range by both of its ends; set a number inside one to `none`";
                    return Err(Error::Change("the table has no such entry".into(), fix.into()));
                }
                self.entry(change.numbers[0])
            }
            // A pipe could block every other order, and /dev/stdin would be the gateway's own
            // input.
            Order::Apply { file } if file == "/dev/stdin" || file.exists() && !file.is_file() => {
                return Err(Error::Refused(
                    file.clone(),
                    "is not a regular file".into(),
                    "save the differences in one",
                ));
            }
            Order::Apply { file } => {
                let (files, mut rows, mut count) = (std::slice::from_ref(file), Rows::default(), 0);
                let warnings = reader.read(
                    file,
                    |file| file,
                    |change, line| {
                        count += 1;
                        if count > MOST_DIFFERENCES {
                            return Err((
                                format!(
                                    "a file of differences has at most {MOST_DIFFERENCES} rows"
                                ),
                                "compile a whole table".into(),
                            ));
                        }
                        rows.add(change, files, 0, line)
                    },
                )?;
                let changes = Vec::from_iter(rows.changes());
                Reply::Applied {
                    absent: self.apply(&changes, |refusal| rows.blame(refusal, files))?,
                    applied: changes.len() as u64,
                    warnings,
                }
            }
            Order::Compact => {
                self.compact()?;
                Reply::Status(self.status())
            }
        })
    }
}

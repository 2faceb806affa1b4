//! The table of ported numbers under a running gateway.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
use sigrelay_management::{Client, Failure, Place};

use crate::support::*;
use crate::{Example, complaint, json, sigrelay};

const HEADER: &str = "number,routing_number,range_end,action\n";

impl Example {
    fn porting(more: &str) -> Self {
        let example = Self::new(&format!(
            "[management]\nsocket = 'ctl'\n[[translation]]\nprefix = '999d001'\nto.point_code = 3\n\
             [portability]\nfile = 'table'\ncountry_code = '999'\nrelay = {{}}\n{more}"
        ));
        output(&mut example.compile("99970000000000,d001,99979999999999\n"));
        example
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn here(&self, line: &str) -> Command {
        let mut command = sigrelay(line);
        command.current_dir(self.directory.path());
        command
    }

    fn compile(&self, rows: &str) -> Command {
        fs::write(self.path("rows.csv"), [HEADER, rows].concat()).unwrap();
        self.here("numbers compile relay.toml rows.csv")
    }

    fn numbers(&self, line: &str) -> Command {
        self.here(&format!("ctl --socket ctl numbers {line}"))
    }

    /// `None` if the gateway has gone before it has answered.
    fn ask(&self, (name, arguments): (&str, Value)) -> Option<Value> {
        let answer = Client::new(Place::Socket(self.path("ctl"))).call(name, &arguments);
        answer.map_err(|error| assert!(!error.is::<Failure>(), "{error}")).ok()
    }
}

#[test]
fn the_example_compiles_and_is_explained() {
    let directory = tempfile::tempdir().unwrap();
    let (file, table) =
        (directory.path().join("portability.toml"), directory.path().join("ported.table"));
    fs::copy(project("examples/portability.toml"), &file).unwrap();
    assert!(
        complaint(sigrelay("check").arg(&file))
            .contains("`sigrelay numbers compile` makes a table")
    );
    let compile = |csv: PathBuf| output(sigrelay("numbers compile").args([&file, &csv]));
    assert!(compile(project("examples/ported.csv")).contains("3 numbers and 1 range"));
    assert!(output(sigrelay("check").arg(&file)).ends_with("3 ported numbers, 1 range\n"));
    let text = output(sigrelay("explain --called 99935550001").arg(&file));
    assert!(
        [
            "has routing number d001",
            "999d00135550001 (GTI 4, TT 0, NP 1, NAI 4) matches",
            "forwarded to others"
        ]
        .iter()
        .all(|part| text.contains(part)),
        "{text}"
    );
    let export = || output(sigrelay("numbers export").arg(&file));
    let (first, copy) = (export(), directory.path().join("copy.csv"));
    fs::write(&copy, &first).unwrap();
    fs::remove_file(table).unwrap();
    compile(copy.clone());
    assert!(first.contains("+999205551000,d002,+999205551999\n") && export() == first);
    assert!(
        complaint(sigrelay("numbers compile --output").args([&copy, &file, &copy]))
            .contains("copy.csv is not a table")
    );
}

#[test]
fn changes_folds_and_new_tables_come_without_a_pause_in_traffic() {
    let example = Example::porting("fold_after = 3");
    let (mut gateway, says) = (example.start(), |line: &str| output(&mut example.numbers(line)));
    let mut load = Process::start(
        &mut example
            .load("--mix map --translate-at 2 --called 9997 --ported --rate 5000 --seconds 4"),
    );
    assert_eq!(says("set +99935550001 0D2"), "99935550001 has routing number 0d2\n");
    assert_eq!(says("set 99920 d004 --range-end 99929"), "99920 has routing number d004\n");
    assert!(complaint(&mut example.numbers("remove 99921")).contains("no such entry"));
    fs::write(
        example.path("day.csv"),
        format!("{HEADER}99921,none\n99935550001,,,remove\n99911,,,delete\n"),
    )
    .unwrap();
    assert_eq!(says("apply day.csv"), "3 changes applied; 1 removal found nothing to remove\n");
    eventually("the fold", || json(&says("--json status"))["changes"] == 0);
    assert_eq!(
        [says("show 99921"), says("show 99922")],
        ["99921 is not ported\n", "99922 has routing number d004\n"]
    );

    assert!(
        complaint(&mut example.compile("9991,1\n9991,2\n"))
            .contains("rows.csv:3: 9991 has routing number 1 on line 2")
    );
    assert!(complaint(&mut example.compile("")).contains("there are no rows"));
    output(&mut example.compile("99970000000000,d001,99979999999999\n9991,5\n"));
    eventually("the new table", || gateway.log().contains("is a new table, of 1 numbers"));

    // A damaged file is written over the one in service, and then a sound one.
    let (table, alarms) = (fs::read(example.path("table")).unwrap(), || {
        output(&mut example.here("ctl --socket ctl alarms"))
    });
    says("set 9992 6");
    fs::write(example.path("table"), &table[..5000]).unwrap();
    eventually("the alarm", || alarms().contains("table is damaged"));
    assert!(complaint(&mut example.numbers("set 9993 7")).contains("table is damaged"));
    assert_eq!(says("show 9991"), "9991 has routing number 5\n");
    fs::write(example.path("table"), &table).unwrap();
    eventually("its end", || !alarms().contains("numbers"));
    assert_eq!(says("show 9992"), "9992 has routing number 6\n");

    let (sent, report) = (json(&load.finish())["sent"].clone(), gateway.stop());
    assert!(
        sent.as_u64() > Some(1000) && report["ported"] == sent && report["forwarded"] == sent,
        "{report}"
    );
    fs::write(example.path("table"), &table[1..]).unwrap();
    assert!(
        complaint(&mut example.here("run relay.toml"))
            .contains("table is not a table of ported numbers")
    );
}

#[test]
fn a_hundred_kills_lose_no_acknowledged_change() {
    let (example, mut random) = (Example::porting(""), fastrand::Rng::with_seed(1));
    // The serial number of each number's last change. One that is a multiple of five removes it.
    let (mut known, mut serial, mut folds) = (BTreeMap::<u64, u64>::new(), 0, 0);
    let to = |serial: u64| (!serial.is_multiple_of(5)).then(|| serial.to_string());
    for _ in 0..100 {
        let (gateway, delay) = (example.start(), Duration::from_micros(random.u64(..40_000)));
        let mut doubtful = Vec::new();
        std::thread::scope(|scope| {
            let id = gateway.id();
            scope.spawn(move || {
                std::thread::sleep(delay);
                output(Command::new("sh").args(["-c", &format!("kill -KILL {id}")]));
            });
            loop {
                serial += 1;
                let (first, kind) = (99_930_000 + random.u64(..300), random.u8(..10));
                doubtful = Vec::from_iter(
                    first
                        ..first
                            + [0, 50, 50, 50].get(usize::from(kind)).unwrap_or(&if to(serial)
                                .is_some()
                            {
                                1
                            } else {
                                2
                            }),
                );
                let order = match doubtful[..] {
                    [] => ("numbers fold", json!({})),
                    [only] => (
                        "numbers set",
                        json!({ "number": only.to_string(), "routing_number": to(serial) }),
                    ),
                    _ => {
                        let row = |number| {
                            format!("{number},{}\n", to(serial).unwrap_or(",,remove".into()))
                        };
                        fs::write(
                            example.path("day.csv"),
                            HEADER.to_owned() + &String::from_iter(doubtful.iter().map(row)),
                        )
                        .unwrap();
                        ("numbers apply", json!({ "file": example.path("day.csv") }))
                    }
                };
                if example.ask(order).is_none() {
                    folds += u32::from(doubtful.is_empty());
                    break;
                }
                known.extend(doubtful.iter().map(|&number| (number, serial)));
            }
        });
        drop(gateway);
        let table = sigrelay_portability::read(&example.path("table")).unwrap();
        let has = |number: u64, serial: u64| {
            table.get(number).map(|digits| digits.to_string()) == to(serial)
        };
        // What was under way is there whole, or not at all.
        if doubtful.iter().all(|&number| has(number, serial)) {
            known.extend(doubtful.iter().map(|&number| (number, serial)));
        }
        known
            .iter()
            .for_each(|(&number, &serial)| assert!(has(number, serial), "{number} {serial}"));
    }
    assert!(serial > 300 && folds > 0, "{serial} orders, and {folds} kills in a fold");
}

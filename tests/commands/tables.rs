//! Translations, lists and partners, changed row by row.

use std::fs;

use serde_json::{Value, json};

use crate::complaint;
use crate::managed::*;
use crate::support::*;

fn column(managed: &Managed, command: &str, search: &str, field: &str) -> Value {
    managed
        .rows(command, json!({ "search": search }))
        .into_iter()
        .map(|row| row[field].clone())
        .collect()
}

fn ctl(managed: &Managed, line: &str) -> String {
    output(&mut managed.ctl(line))
}

#[test]
fn a_translation_in_a_file_is_found_and_changed_by_its_prefix() {
    let managed = Managed::new("[[translation]]\nfile = 'titles.csv'\n");
    let top = "Our titles\r\nNote;Prefix;Point code;end;priority\r\n";
    let many = String::from_iter((0..20_000).map(|at| format!(";8{at:06};0-0-3\r\n")));
    let rows =
        "\"a;\r\nb\";+999 71;3\r\n# Pool\r\n;99972;3;;1\r\n;99972;4;;2\r\n;999730;4;999739\r\n";
    fs::write(managed.path("titles.csv"), [top, rows, &many].concat()).unwrap();
    let _gateway = managed.example.start();
    assert_eq!(
        column(&managed, "translations", "9997", "at"),
        json!(["titles.csv:3", "titles.csv:6", "titles.csv:7", "titles.csv:8"])
    );
    assert_eq!(column(&managed, "translations", "9997351234", "range_end"), json!(["999739"]));
    assert_eq!(column(&managed, "translations", "8019999", "to"), json!([["0-0-3"]]));
    assert_eq!(managed.rows("translations", json!({ "search": "0-0-3" })).len(), 1000);

    assert!(
        complaint(&mut managed.ctl("translation set 99972 1"))
            .contains("titles.csv:6, titles.csv:7")
    );
    assert!(complaint(&mut managed.ctl("translation set 99971 9-9-9")).contains("titles.csv:3"));
    assert!(complaint(&mut managed.ctl("translation remove 9997")).contains("no translation has"));
    assert!(ctl(&managed, "translation remove 99971 --dry-run").contains("not applied"));
    for line in [
        "set 99971 4 --ssn hlr",
        "remove 99972 --all",
        "set 99974 1 --at titles.csv",
        "remove 999730",
    ] {
        assert!(ctl(&managed, &format!("translation {line}")).contains("runs now"));
    }
    let (top, rows) =
        (top.replace("priority", "priority;ssn"), "\"a;\r\nb\";+999 71;4;;;hlr\r\n# Pool\r\n");
    assert!(
        fs::read_to_string(managed.path("titles.csv")).unwrap()
            == [&top, rows, &many, ";99974;1;;;\r\n"].concat()
    );
    assert!(ctl(&managed, "explain --called 999711").contains("0-0-4"));
    assert_eq!(managed.rows("config versions", json!({}))[1]["comment"], "translation 99974 to 1");

    fs::write(managed.path("titles.csv"), "prefix,point_code\n").unwrap();
    assert_refused(&managed.host, "translations", json!({}), (409, "has been edited on the host"));
}

#[test]
fn so_is_one_in_the_configuration() {
    let managed = Managed::new(
        "[[translation]] # Ours.\nprefix = ['71', '72']\nrange = ['730', '739']\nset.strip = 1\nto = { point_code = 3, ssn = 8 }\n",
    );
    let _gateway = managed.example.start();
    assert!(complaint(&mut managed.ctl("translation set 9993 1")).contains("several destinations"));
    for line in
        ["set 72 4", "remove 730", "set 71 0-0-1 --route-on ssn", "set 74 4 --ssn 6", "remove 9991"]
    {
        ctl(&managed, &format!("translation {line}"));
    }
    let listed = ctl(&managed, "--csv translations 7");
    let expected = [
        "72,,4 ssn=8,set=(strip=1),translation.3",
        "71,,0-0-1 ssn=8 route_on=ssn,set=(strip=1),translation.4",
        "74,,4 ssn=6,,translation.5",
    ];
    assert_eq!(Vec::from_iter(listed.lines().skip(1)), expected);
    assert!(
        fs::read_to_string(managed.example.file()).unwrap().contains("[[translation]] # Ours.\n")
    );
}

#[test]
fn a_translation_of_another_network_is_left_alone() {
    let managed = Managed::new("[[network]]\nname = 'nat'\nindicator = 2\npoint_code = 2\n");
    let _gateway = managed.example.start();
    assert!(
        complaint(&mut managed.ctl("translation set 9991 4 --network none"))
            .contains("no network is called")
    );
    assert!(
        complaint(&mut managed.ctl("translation remove 9991 --network nat"))
            .contains("no translation has")
    );
    ctl(&managed, "translation set 9991 4 --network nat");
    assert_eq!(column(&managed, "translations", "9991", "to"), json!([["0-0-1"], ["4"]]));
}

#[test]
fn lists_and_partners_are_searched_and_changed() {
    let managed = Managed::new(
        "[[list]]\nname = 'bad ones'\nvalues = ['71', '72']\nfile = 'bad.csv'\n[[list]]\nname = 'own'\nvalues = '5'\n\
         [[screen]]\nname = 'bad'\nmatch.calling_prefix = ['@bad ones', '@own']\naction = 'discard'\n\
         [firewall]\ncountry_code = '999'\n[interconnect]\nlinksets = 'standby'\npartners = 'partners.csv'\nown_numbers = '9993'\nown_imsis = '00101'\n",
    );
    fs::write(managed.path("bad.csv"), "value,end\n+72\n73\n720,729\n720\n").unwrap();
    fs::write(
        managed.path("partners.csv"),
        b"partner,number_prefix,imsi_prefix\nNord\xe9,9991,99901\nSouth,9992,99902\n",
    )
    .unwrap();
    let _gateway = managed.example.start();
    let engineer = managed.user("engineer");
    for (command, list, value) in [
        ("list remove", "bad ones", "72"),
        ("list remove", "bad ones", "720"),
        ("list add", "bad ones", "074"),
        ("list add", "own", "06"),
    ] {
        engineer.call(command, &json!({ "list": list, "value": value })).unwrap();
    }
    assert_eq!(
        column(&managed, "lists", "", "value"),
        json!(["71", "73", "720", "074", "5", "06"])
    );
    assert!(ctl(&managed, "explain --called 99931 --calling 0741").contains("rule bad"));
    for (value, refusal) in [
        ("x", (400, "is not a prefix")),
        ("71", (409, "already")),
        ("# 7", (400, "not a value")),
        ("Value", (400, "not a value")),
    ] {
        assert_refused(
            &engineer,
            "list add",
            json!({ "list": "bad ones", "value": value }),
            refusal,
        );
    }

    assert!(
        complaint(&mut managed.ctl("partner add West --number-prefix 9991"))
            .contains("belongs to Nord\u{e9}")
    );
    for line in [
        "add West --number-prefix 9995 --imsi-prefix 99905",
        "remove south",
        "remove Nord\u{e9} --imsi-prefix 99901",
    ] {
        ctl(&managed, &format!("partner {line}"));
    }
    let expected = "\u{feff}partner,number_prefix,imsi_prefix\nNord\u{e9},9991,\nWest,9995,99905\n";
    assert_eq!(fs::read_to_string(managed.path("partners.csv")).unwrap(), expected);
    assert_eq!(
        ["999051234", "nord"].map(|search| column(&managed, "partners", search, "at")),
        [json!(["partners.csv:3"]), json!(["partners.csv:2"])]
    );
}

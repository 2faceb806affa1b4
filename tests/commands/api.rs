//! The API's doors: who is let in, and what a wrong request gets.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use crate::managed::*;
use crate::support::*;
use crate::{Example, complaint, json, sigrelay};

/// The commands of each class, written apart from the gateway's own list.
const CLASSES: [(&str, &str); 10] = [
    ("open", "health login"),
    ("own", "openapi logout whoami password tokens token-add token-remove"),
    ("host", "user-reset"),
    (
        "state",
        "metrics counters overview drops links link paths interfaces routes subsystems rules alarms alarm-history measurements traffic numbers-status",
    ),
    (
        "control",
        "acknowledge mrvt restart-sccp activate deactivate fail inhibit uninhibit block unblock busy unbusy emergency no-emergency",
    ),
    ("subscribers", "explain violations subscriber trace numbers-show"),
    (
        "configuration",
        "config-show config-apply config-reload config-set config-add config-remove config-edit config-rollback config-confirm config-versions \
         config-export config-diff config-entries translations translation-set translation-remove lists list-add list-remove \
         partners partner-add partner-remove numbers-set numbers-remove numbers-apply numbers-fold",
    ),
    ("accounting", "accounting exports export"),
    ("backup", "backups backup-make backup-fetch"),
    (
        "security",
        "users user-add user-set user-remove user-unlock groups group-set group-remove classes class-set sessions log",
    ),
];

#[test]
fn every_route_answers_only_those_who_may_use_it() {
    let managed = Managed::new("lockout_after = 1000\nopen_metrics = false\n");
    let _gateway = managed.example.start();
    let document = managed.ask("openapi", json!({}));
    let mut routes = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let id = operation["operationId"].as_str().unwrap();
            let (class, _) =
                CLASSES.iter().find(|(_, ids)| ids.split(' ').any(|own| own == id)).expect(id);
            assert_eq!(operation["tags"][0], *class, "{id}");
            routes.push((
                id,
                *class,
                format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], "")),
            ));
        }
    }
    assert_eq!(routes.len(), CLASSES.iter().map(|(_, ids)| ids.split(' ').count()).sum::<usize>());
    routes.sort_by_key(|&(id, ..)| id == "logout");
    let references = document.to_string();
    for name in references
        .split("#/components/schemas/")
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap())
    {
        assert!(document["components"]["schemas"][name].is_object(), "{name}");
    }
    let roles = [
        ("", "open"),
        ("forged", "open"),
        ("viewer", "open own state"),
        ("accountant", "open own accounting"),
        ("operator", "open own state control subscribers"),
        ("engineer", "open own state control subscribers configuration"),
        (
            "administrator",
            "open own state control subscribers configuration accounting backup security",
        ),
    ];
    for (role, classes) in roles {
        let is_user = classes.contains("own");
        let token = if is_user {
            managed.user(role).token
        } else {
            (!role.is_empty()).then(|| "0".repeat(64))
        };
        for (id, class, route) in &routes {
            let (status, response) = managed.request(
                route,
                token.as_deref(),
                if *id == "trace" { r#"{"seconds":1}"# } else { "" },
            );
            match classes.split(' ').any(|own| own == *class) {
                true => assert!(
                    [200, 400, 404, 409].contains(&status)
                        && !response.contains("nothing at this path"),
                    "{role} {route}: {response}"
                ),
                false => assert_eq!(
                    status,
                    if is_user { 403 } else { 401 },
                    "{role} {route}: {response}"
                ),
            }
        }
        assert_eq!(managed.request("GET /api/v1/whoami", token.as_deref(), "").0, 401);
    }
}

#[test]
fn a_wrong_request_gets_a_clear_error_and_changes_nothing() {
    let managed = Managed::new("");
    let _gateway = managed.example.start();
    assert_eq!(managed.rows("users", json!({})), [] as [Value; 0]);
    let (admin, before) =
        (managed.user("administrator"), fs::read(managed.example.file()).unwrap());
    let cases = [
        ("GET /api/v1/nothing", "", 404, "nothing at this path"),
        ("GET /console/../relay.toml", "", 404, "nothing at this path"),
        ("GET /api/v1/backups/..%2Fstate.db", "", 404, "there is no file"),
        ("DELETE /api/v1/links", "", 405, "takes GET"),
        ("GET /api/v1/links?colour=red", "", 400, "does not have"),
        ("GET /api/v1/config?format=csv", "", 400, "`format`"),
        ("GET /api/v1/log?limit=-1", "", 400, "`limit` takes"),
        ("GET /api/v1/measurements?span=1h", "", 400, "5m, 15m"),
        ("GET /api/v1/measurements?from=yesterday", "", 400, "is not a time"),
        ("GET /api/v1/measurements?from=99999999999y&to=9999-12-31", "", 200, "["),
        ("GET /api/v1/measurements?subject=%27%20OR%201%3D1--", "", 200, "\r\n[]"),
        ("GET /api/v1/traffic?by=opc%3BDROP%20TABLE%20traffic", "", 400, "`by` takes"),
        ("POST /api/v1/login?password=secret", "", 400, "belongs in the body"),
        ("POST /api/v1/links/nowhere/inhibit", "", 404, "no link is called"),
        ("POST /api/v1/links/partner/inhibit", "", 409, "not an M2PA link"),
        ("POST /api/v1/mrvt", "[1]", 400, "not a JSON object"),
        ("POST /api/v1/mrvt", "{}", 400, "destination"),
        ("POST /api/v1/mrvt", r#"{"destination":"3","threshold":300}"#, 400, "300"),
        ("POST /api/v1/explain", r#"{"called":"9993","gti":9}"#, 400, "GTI"),
        ("POST /api/v1/trace", r#"{"count":0}"#, 400, "`count`"),
        (
            "POST /api/v1/users",
            r#"{"name":"a b","new_password":"long enough for it"}"#,
            400,
            "a name starts",
        ),
        ("POST /api/v1/users", r#"{"name":"a","new_password":"short"}"#, 400, "10 to 256"),
        (
            "POST /api/v1/users",
            r#"{"name":"a","new_password":12345678901}"#,
            400,
            "`new_password` takes",
        ),
        (
            "POST /api/v1/users",
            r#"{"name":"a","new_password":"long enough for it","groups":["none"]}"#,
            400,
            "group",
        ),
        ("DELETE /api/v1/groups/administrator", "", 400, "would be in the group"),
        ("PUT /api/v1/classes/login", r#"{"class":"state"}"#, 400, "cannot leave"),
        ("POST /api/v1/numbers/apply", r#"{"file":"relay.toml"}"#, 400, "own socket"),
        (
            "POST /api/v1/config/set",
            r#"{"key":"firewall.subscribers.redis","value":"redis://u:hunter1@localhost"}"#,
            400,
            "mistake",
        ),
        (
            "POST /api/v1/config/set",
            r#"{"key":"node.workers","value":"2"}"#,
            409,
            "[node], which is set up at start",
        ),
        (
            "POST /api/v1/config/set",
            r#"{"key":"firewall.subscribers.redis","value":"r.sock?password=hunter2"}"#,
            400,
            "mistake",
        ),
        (
            "POST /api/v1/config/reload",
            r#"{"comment":"unix:///r.sock?pass=hunter3@x","base":9}"#,
            409,
            "version 9",
        ),
        ("GET /api/v1/measurements?from=18446744073709551615s+1000ms", "", 400, "is not a time"),
        (
            "POST /api/v1/config/reload",
            r#"{"confirm_within":"18446744073709551615s 1000ms"}"#,
            400,
            "from 1s to 24h",
        ),
        (
            "POST /api/v1/config/set",
            r#"{"key":"management.lockout_for","value":"18446744073709551615s 1000ms"}"#,
            400,
            "not a time",
        ),
        (
            "PUT /api/v1/config",
            &format!(r#"{{"text":[{}0]}}"#, "[],".repeat(100_000)),
            413,
            "10000 values",
        ),
        (
            "PUT /api/v1/config",
            &format!(r##"{{"base":1,"text":"#\"{}"}}"##, "[,".repeat(4 << 20)),
            400,
            "8 MiB of TOML",
        ),
        ("POST /api/v1/config/confirm", "", 409, "no change waits"),
        ("POST /api/v1/mrvt", &" ".repeat(70_000), 413, "64 KiB"),
    ];
    for (route, body, status, words) in cases {
        let found = managed.request(route, admin.token.as_deref(), body);
        assert!(found.0 == status && found.1.contains(words), "{route} {body:.80}: {}", found.1);
    }
    // Neither waits for the body.
    for (bearer, status) in [(admin.token.as_deref().unwrap(), 413), ("none", 401)] {
        let head = format!(
            "PUT /api/v1/config HTTP/1.1\r\nConnection: close\r\nAuthorization: Bearer {bearer}\r\nContent-Length: 99999999\r\n\r\n"
        );
        assert_eq!(managed.send(head.as_bytes()).0, status);
    }
    assert_eq!(
        managed
            .send(b"GET /metrics HTTP/1.1\r\nConnection: close\r\nHost: other.example\r\n\r\n")
            .0,
        403
    );
    assert_eq!(managed.send(b"\x16\x03\x01 noise\r\n\r\n").0, 400);
    assert_eq!(fs::read(managed.example.file()).unwrap(), before);
    assert_eq!(managed.rows("users", json!({})).len(), 1);
    let log = managed.ask("log", json!({})).to_string();
    assert!(
        log.contains("value=(hidden)")
            && ["hunter", "12345678901", "long enough"].iter().all(|secret| !log.contains(secret)),
        "{log}"
    );

    // A flood of logins is refused, and leaves the socket alone.
    let statuses =
        Vec::from_iter((0..200).map(|_| managed.request("POST /api/v1/login", None, "{}").0));
    assert!(statuses[0] == 400 && statuses.contains(&429), "{statuses:?}");
    assert_eq!(managed.ask("health", json!({}))["status"], "ok");
}

#[test]
fn tokens_and_users_outlast_a_restart_and_the_log_cannot_be_changed() {
    let managed = Managed::new("");
    let mut gateway = managed.example.start();
    let viewer = managed.user("viewer");
    let make = |name, days: Option<u32>| {
        viewer.call("token add", &json!({ "name": name, "days": days })).unwrap()["token"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let [lasting, expired, revoked] =
        [make("lasting", None), make("expired", Some(0)), make("revoked", Some(1))];
    viewer.call("token remove", &json!({ "name": "revoked" })).unwrap();
    managed.user("engineer");
    assert_refused(
        &viewer,
        "token add",
        json!({ "name": "theirs", "owner": "engineer" }),
        (403, "security"),
    );
    gateway.stop();
    let _gateway = managed.example.start();
    let status = |token: &str| managed.request("GET /api/v1/links", Some(token), "").0;
    assert_eq!(
        [&lasting, &expired, &revoked, viewer.token.as_ref().unwrap()].map(|token| status(token)),
        [200, 401, 401, 401]
    );
    assert_eq!(
        managed.request("POST /api/v1/tokens", Some(&lasting), r#"{"name":"child"}"#).0,
        400
    );
    // Another's wrong passwords do not stop a token.
    (0..5).for_each(|_| {
        assert_refused(
            &viewer,
            "login",
            json!({ "user": "viewer", "password": "wrong" }),
            (401, "wrong"),
        )
    });
    assert_refused(
        &viewer,
        "login",
        json!({ "user": "viewer", "password": PASSWORD }),
        (403, "locked out"),
    );
    assert!(managed.has_alarm("lockout") && status(&lasting) == 200);
    let listed =
        output(sigrelay("ctl links --url").arg(managed.url()).env("SIGRELAY_TOKEN", &lasting));
    assert!(
        listed.starts_with("LINK     PROTOCOL  LINKSET  STATE  LAST ERROR\npartner "),
        "{listed}"
    );
    managed.ask("user remove", json!({ "name": "viewer" }));
    assert_eq!(status(&lasting), 401);

    if has_program("sqlite3") {
        let sqlite = |statement: &str| {
            Command::new("sqlite3")
                .arg(managed.path("relay.data/state.db"))
                .arg(statement)
                .output()
                .unwrap()
        };
        for statement in ["DELETE FROM log", "UPDATE log SET user = ''"] {
            assert!(text(&sqlite(statement).stderr).contains("the log only grows"));
        }
        let all = text(&sqlite(".dump").stdout);
        assert!(all.contains("token remove") && !all.contains(&lasting) && !all.contains(PASSWORD));
    }
}

#[test]
fn wrong_passwords_stop_logins_whatever_a_session_does_and_leave_it_alive() {
    let managed = Managed::new("lockout_after = 3\n");
    let _gateway = managed.example.start();
    let login = |user, password| json!({ "user": user, "password": password });
    let guess = json!({ "current_password": "wrong", "new_password": PASSWORD });
    for (user, command, arguments, status) in
        [("viewer", "login", login("viewer", "wrong"), 401), ("operator", "password", guess, 403)]
    {
        let session = managed.user(user);
        for _ in 0..3 {
            assert_refused(&session, command, arguments.clone(), (status, "password is wrong"));
            session.call("links", &json!({})).unwrap();
        }
        assert_refused(&session, command, arguments, (403, "locked out"));
        assert_refused(&session, "login", login(user, PASSWORD), (403, "locked out"));
        session.call("links", &json!({})).unwrap();
    }
    let mut engineer = managed.user("engineer");
    managed.ask("user set", json!({ "name": "engineer", "from": ["192.0.2.0/24"] }));
    for _ in 0..4 {
        assert_refused(&engineer, "login", login("engineer", "wrong"), (401, "wrong"));
    }
    managed.ask("user set", json!({ "name": "engineer", "from": [] }));
    engineer.log_in("engineer", PASSWORD).unwrap();
}

#[test]
fn repeated_questions_and_refusals_do_not_fill_the_log() {
    let managed = Managed::new("");
    let mut gateway = managed.example.start();
    let viewer = managed.user("viewer");
    for round in 0..25 {
        viewer.call("overview", &json!({ "after": round })).unwrap();
        refusal(&viewer, "measurements", json!({ "span": round.to_string() }));
        refusal(&viewer, "login", json!({ "code": round.to_string() }));
    }
    gateway.stop();
    let _gateway = managed.example.start();
    let log = managed.rows("log", json!({}));
    let count = |command: &str| log.iter().filter(|entry| entry["command"] == command).count();
    assert_eq!(["overview", "measurements", "login"].map(count), [1, 11, 12]);
    assert_eq!(json!(log).to_string().matches("the last of 15 more refusals").count(), 2);
}

#[test]
fn stalled_requests_and_floods_keep_no_one_else_waiting() {
    let managed = Managed::new("");
    let _gateway = managed.example.start();
    let [viewer, engineer] = ["viewer", "engineer"].map(|name| managed.user(name).token.unwrap());
    let stall = |route: &str, token: &str, length: usize| {
        let mut stream = TcpStream::connect(("127.0.0.1", managed.port)).unwrap();
        let head = format!(
            "{route} HTTP/1.1\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}\r\n\r\n"
        );
        stream.write_all(head.as_bytes()).unwrap();
        stream
    };
    let status = |route: &str, token: &str| managed.request(route, Some(token), "").0;
    // A probe takes a turn too, and may keep a stalled request from getting one.
    let mut stalled = Vec::new();
    eventually("the viewer's turns", || {
        stalled.push(stall("GET /api/v1/links", &viewer, 10));
        status("GET /api/v1/links", &viewer) == 429
    });
    assert!((12..32).contains(&stalled.len()), "{}", stalled.len());
    assert_eq!(status("GET /api/v1/links", &engineer), 200);
    drop(stalled);

    let large = [0, 1].map(|_| stall("PUT /api/v1/config", &engineer, 1 << 20));
    eventually("the refusal of one", || {
        large.iter().any(|stream| {
            let mut start = [0; 12];
            stream.set_nonblocking(true).unwrap();
            stream.peek(&mut start).is_ok() && start.ends_with(b"429")
        })
    });
    assert_eq!(status("PUT /api/v1/config", &engineer), 400);

    let guess = json!({ "user": "no one", "password": "wrong" }).to_string();
    std::thread::scope(|scope| {
        let logins = Vec::from_iter(
            (0..25).map(|_| scope.spawn(|| managed.request("POST /api/v1/login", None, &guess))),
        );
        while !logins.iter().all(|login| login.is_finished()) {
            assert_eq!(managed.request("GET /healthz", None, "").0, 200);
        }
    });
}

#[test]
fn beyond_loopback_it_needs_tls() {
    let plain = Example::new("[management]\nlisten = '192.0.2.1:8905'\n");
    assert!(complaint(sigrelay("check").arg(plain.file())).contains("the API needs TLS"));
    if !(has_program("openssl") && has_program("curl")) {
        return;
    }
    let managed = Managed::new("certificate = 'chain.pem'\nkey = 'key.pem'\n");
    assert!(
        complaint(sigrelay("run").arg(managed.example.file()))
            .contains("cannot read `certificate`")
    );
    let make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out chain.pem -subj /CN=test \
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    output(Command::new("openssl").args(make.split_whitespace()).current_dir(managed.path("")));
    let (_gateway, url) = (managed.example.start(), managed.url().replace("http", "https"));
    let health = output(
        Command::new("curl")
            .args(["-sS", "--noproxy", "*", &format!("{url}/healthz"), "--cacert"])
            .arg(managed.path("chain.pem")),
    );
    assert_eq!(json(&health)["status"], "ok");
    assert!(
        output(sigrelay(&format!("ctl health --url {url} --ca")).arg(managed.path("chain.pem")))
            .contains("\nok ")
    );
    assert!(complaint(&mut sigrelay(&format!("ctl health --url {url}"))).contains("certificate"));
    assert_eq!(managed.request("GET /healthz", None, "").0, 0);
}

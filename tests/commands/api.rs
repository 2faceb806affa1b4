//! The API's doors: who is let in, and what a wrong request gets.

use std::fs;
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
        "metrics counters overview links routes subsystems rules alarms alarm-history measurements traffic numbers-status",
    ),
    (
        "control",
        "acknowledge mrvt restart-sccp activate deactivate fail inhibit uninhibit block unblock busy unbusy emergency no-emergency",
    ),
    ("subscribers", "explain violations subscriber trace numbers-show"),
    (
        "configuration",
        "config-show config-apply config-reload config-set config-add config-remove config-rollback config-confirm config-versions \
         config-export config-diff numbers-set numbers-remove numbers-apply numbers-fold",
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
            r#"{"key":"firewall.subscribers.redis","value":"redis://u:hidden@localhost"}"#,
            400,
            "mistake",
        ),
        (
            "POST /api/v1/config/set",
            r#"{"key":"node.workers","value":"2"}"#,
            409,
            "[node], which is set up at start",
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
        log.contains("redis://...@localhost")
            && ["hidden", "12345678901", "long enough"].iter().all(|secret| !log.contains(secret)),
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
    assert!(listed.starts_with("LINK     PROTOCOL  LINKSET  STATE\npartner "), "{listed}");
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

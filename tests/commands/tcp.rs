//! M3UA over TCP.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use sigrelay_wire::m3ua::{Builder, Context, Data, Kind, next_in_stream};
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si};

use crate::support::*;
use crate::{free_port, json, sigrelay};

fn link(number: u32, local: u16, remote: Option<u16>, settings: &str) -> String {
    let remote = remote.map(|port| format!(":{port}")).unwrap_or_default();
    format!(
        "[[link]]\nname = '{number}'\ntransport = 'tcp'\nlocal = '127.0.0.1:{local}'\nremote = '127.0.0.1{remote}'\n{settings}\n\
         [[linkset]]\nname = '{number}'\nadjacent = {number}\nlinks = '{number}'\nrouting_context = {number}\n"
    )
}

fn start(point_code: u32, links: &str) -> Process {
    let file = tempfile::NamedTempFile::new().unwrap();
    let head = format!(
        "[node]\nworkers = 2\n[[network]]\nname = 'n'\nindicator = 0\npoint_code = {point_code}\n"
    );
    fs::write(&file, head + links).unwrap();
    Process::gateway(&mut sigrelay(""), file.path())
}

fn load(node: u16, sender: u16, receiver: (u32, u16), count: u32) -> Command {
    let (code, port) = receiver;
    sigrelay(&format!(
        "load --json --transport tcp --node 127.0.0.1:{node} --local 127.0.0.1 --count {count} --window 256 \
         --sender pc=1,port={sender},rc=1 --receiver pc={code},port={port},rc={code}"
    ))
}

#[test]
fn tcp_clients_exchange_traffic_and_come_back() {
    let [node, sender, receiver] = [(); 3].map(|()| free_port());
    let mut gateway =
        start(2, &(link(1, node, Some(sender), "") + &link(3, node, Some(receiver), "")));
    for _ in 0..2 {
        assert_eq!(
            json(&output(&mut load(node, sender, (3, receiver), 50_000)))["received"],
            50_000
        );
    }
    let mut stranger = TcpStream::connect(("127.0.0.1", node)).unwrap();
    assert_eq!(stranger.read(&mut [0; 8]).unwrap(), 0, "only configured peers stay connected");
    let report = gateway.stop();
    assert!(report["forwarded"] == 100_000 && report["faults"]["unknown_peer"] == 1, "{report}");
}

#[test]
fn a_stream_is_cut_into_messages_and_a_new_connection_replaces_the_old() {
    let node = free_port();
    let _gateway = start(2, &link(1, node, None, ""));
    let connect = || {
        let mut stream = TcpStream::connect(("127.0.0.1", node)).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        stream.set_nodelay(true).unwrap();
        for octet in Builder::new(Kind::AspUp).finish() {
            stream.write_all(&[octet]).unwrap();
            std::thread::sleep(Duration::from_millis(2));
        }
        let mut answer = [0; 8];
        stream.read_exact(&mut answer).unwrap();
        assert_eq!(answer[..], Builder::new(Kind::AspUpAck).finish());
        stream
    };
    let (mut old, mut new) = (connect(), connect());
    old.read_to_end(&mut Vec::new()).unwrap();
    new.write_all(&[1, 0, 3, 1, 0, 0, 0, 4]).unwrap();
    new.read_to_end(&mut Vec::new()).unwrap();
    connect();
}

#[test]
fn a_stalled_tcp_reader_raises_congestion_and_a_stop_delivers_all_that_was_forwarded() {
    let [node, other] = [(); 2].map(|()| free_port());
    let mut gateway = start(2, &(link(1, node, None, "") + &link(3, other, None, "")));
    let [mut sender, mut reader] = [node, other].map(|port| {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream
            .write_all(
                &[Kind::AspUp, Kind::AspActive].map(|kind| Builder::new(kind).finish()).concat(),
            )
            .unwrap();
        stream
    });
    eventually("both are up", || {
        gateway.report()["linksets"] == serde_json::json!({ "1": "up", "3": "up" })
    });
    let label = Label { dpc: PointCode(3), si: Si::ISUP, ..Label::default() };
    let burst = Data { context: Context::default(), msu: Msu { label, data: &[0; 1000] } }
        .to_vec()
        .repeat(500);
    eventually("congestion", || {
        sender.write_all(&burst).unwrap();
        gateway.report()["linksets"]["3"] == "congested"
    });
    drop(sender);
    gateway.signal("TERM");
    let (mut bytes, mut piece) = (Vec::new(), [0; 65_536]);
    while let count @ 1.. = reader.read(&mut piece).unwrap() {
        bytes.extend_from_slice(&piece[..count]);
        reader.write_all(&Builder::new(Kind::BeatAck).finish()).unwrap();
    }
    let mut stream = &bytes[..];
    let messages = std::iter::from_fn(|| next_in_stream(&mut stream, 2000).unwrap());
    let delivered = messages.filter(|message| Kind::claimed(message) == Some(Kind::Data)).count();
    assert_eq!(json(&gateway.finish())["forwarded"], delivered);
}

/// Our ASP connects to OsmoSTP, which is started later, and traffic goes there and back.
#[test]
fn as_a_tcp_client_it_joins_osmostp() {
    if !provided(output(Command::new("id").arg("-u")) == "0\n", "root") {
        return;
    }
    let root =
        std::path::PathBuf::from(output(&mut Command::new(project("scripts/osmo-root"))).trim());
    let [node, sender, receiver, stp, out, back] = [(); 6].map(|()| free_port());
    // The gateway has two networks with OsmoSTP between them, and the generator has a peer in each.
    let client = |number, own| link(number, own, Some(stp), "role = 'asp'\nconnect = true");
    let near = [
        link(1, node, Some(sender), ""),
        client(4, out),
        "[[route]]\ndestination = 9\nvia = '4'\n".into(),
    ];
    let far = [
        link(9, node, Some(receiver), ""),
        client(5, back),
        "[[network]]\nname = 'far'\nindicator = 0\npoint_code = 6\n".into(),
    ];
    let in_network = |parts: &[String], name| {
        parts.iter().map(|part| format!("{part}network = '{name}'\n")).collect::<String>()
    };
    let mut gateway = start(2, &(in_network(&near, "n") + &in_network(&far[..2], "far") + &far[2]));
    let asp = |name, port| {
        format!(
            " asp {name} {port} {stp} m3ua tcp\n  remote-ip 127.0.0.1\n  local-ip 127.0.0.1\n  role sg\n  transport-role server\n"
        )
    };
    let config = tempfile::NamedTempFile::new_in(root.join("tmp")).unwrap();
    let text = format!(
        "line vty\n bind 127.0.0.1 {}\ncs7 instance 0\n point-code 0.0.4\n{}{} as out m3ua\n  asp out\n  routing-key 4 0.0.2\n \
         as back m3ua\n  asp back\n  routing-key 5 0.1.1\n \
         route-table system\n  update route 0.1.1 7.255.7 linkset back\n listen m3ua {stp} tcp\n  local-ip 127.0.0.1\n",
        free_port(),
        asp("out", out),
        asp("back", back),
    );
    fs::write(&config, text).unwrap();
    let inside = config.path().strip_prefix(&root).unwrap();
    let _osmo =
        Process::start(Command::new("chroot").arg(&root).args(["osmo-stp", "-c"]).arg(inside));
    eventually("both links come up", || {
        ["4", "5"].iter().all(|name| gateway.report()["linksets"][name] == "up")
    });
    std::thread::sleep(Duration::from_millis(300));
    assert_eq!(json(&output(&mut load(node, sender, (9, receiver), 5000)))["received"], 5000);
    assert_eq!(gateway.stop()["forwarded"], 10_000);
}

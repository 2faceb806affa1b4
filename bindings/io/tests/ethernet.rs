//! Two of our hosts on one wire. Linux and tshark judge the same code in the laboratory tests.

use std::net::IpAddr;
use std::time::Duration;

use sigrelay_io::ethernet::{Host, Verdict};
use sigrelay_io::{Address, Content, Envelope, Flow, Interface, IpNet, Kind};

const NOW: Duration = Duration::from_secs(1);

fn host(local: IpAddr, remote: IpAddr, vlan: Option<u16>, last_octet: u8) -> (Host, Envelope) {
    let addresses = vec![Address { network: IpNet::new(local, 24).unwrap(), vlan, gateway: None }];
    let interface =
        Interface { name: "test".into(), kind: Kind::Raw, addresses, mtu: 1500, dscp: 46 };
    let flow = Flow { local: (local, 2905).into(), remote, remote_port: None, queue: 0 };
    (
        Host::new(&interface, [2, 0, 0, 0, 0, last_octet], &[flow]),
        Envelope { local, remote, udp_port: 0 },
    )
}

fn answers(host: &mut Host, frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut answers = Vec::new();
    frames.iter().for_each(|frame| {
        _ = host.receive(NOW, frame, &mut |answer| answers.push(answer.to_vec()))
    });
    answers
}

/// Two hosts, after the first has asked for the second.
fn pair(addresses: [&str; 2], vlans: [Option<u16>; 2]) -> [(Host, Envelope); 2] {
    let [one, other] = addresses.map(|address| address.parse().unwrap());
    let (mut first, mut second, mut asked) =
        (host(one, other, vlans[0], 1), host(other, one, vlans[1], 2), Vec::new());
    assert!(first.0.framing(&first.1).is_none());
    first.0.resolve(NOW, &mut |frame| asked.push(frame.to_vec()));
    answers(&mut first.0, &answers(&mut second.0, &asked));
    [first, second]
}

const FAMILIES: [[&str; 2]; 2] = [["198.51.100.1", "198.51.100.2"], ["2001:db8::1", "2001:db8::2"]];

fn framed(host: &Host, to: &Envelope, packet: &[u8]) -> Vec<u8> {
    let framing = host.framing(to).unwrap();
    let mut frame = [&vec![0; framing.headers], packet].concat();
    host.frame(to, &framing, &mut frame);
    frame
}

#[test]
fn a_tagged_frame_is_laid_out_as_802_1q_and_rfc_791_say() {
    let [(first, to), _] = pair(FAMILIES[0], [Some(0x123); 2]);
    let link = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x81, 0, 0x01, 0x23, 8, 0];
    let ip =
        [0x45, 0xb8, 0, 21, 0, 0, 0x40, 0, 64, 132, 0xe5, 0x42, 198, 51, 100, 1, 198, 51, 100, 2];
    assert_eq!(framed(&first, &to, &[7]), [&link[..], &ip, &[7]].concat());
}

#[test]
fn only_its_own_vlan_reaches_a_host_and_a_trailer_is_left_out() {
    for addresses in FAMILIES {
        let [(first, to), (mut second, back)] = pair(addresses, [Some(5); 2]);
        assert!(second.framing(&back).is_some(), "it has learned from the question");
        let mut frame = [framed(&first, &to, b"packet"), vec![0xee; 9]].concat();
        let place = frame.len() - 15..frame.len() - 9;
        assert_eq!(
            second.receive(NOW, &frame, &mut |_| {}),
            Verdict::Deliver(back, Content::Sctp { checked: false }, place.clone())
        );
        assert_eq!(second.receive(NOW, &frame[..place.end - 1], &mut |_| {}), Verdict::Ignored);
        frame[15] = 6;
        assert_eq!(second.receive(NOW, &frame, &mut |_| {}), Verdict::Ignored);

        let [(first, to), _] = pair(addresses, [Some(5), None]);
        assert!(first.framing(&to).is_none());
    }
}

#[test]
fn fragments_are_joined_in_any_order_unless_they_overlap() {
    for addresses in FAMILIES {
        let [(mut first, to), (mut second, back)] = pair(addresses, [None; 2]);
        let packet: Vec<u8> = (0..4000).map(|at| (at % 251) as u8).collect();
        let mut cut = |mtu| {
            first.lower_mtu(&to, mtu);
            let mut frames = Vec::new();
            first.fragment(&to, &first.framing(&to).unwrap(), &packet, &mut |frame| {
                frames.push(frame.to_vec())
            });
            assert!(frames.iter().all(|frame| frame.len() <= 14 + usize::from(mtu)));
            frames
        };
        let frames = cut(1400);
        for at in [2, 0, 0] {
            assert_eq!(second.receive(NOW, &frames[at], &mut |_| {}), Verdict::Consumed);
        }
        assert_eq!(
            second.receive(NOW, &frames[1], &mut |_| {}),
            Verdict::Reassembled(back, &packet)
        );

        if to.remote.is_ipv6() {
            let mut overlapping = frames[1].clone();
            overlapping[57] -= 8;
            for frame in [&frames[0], &overlapping, &frames[1], &frames[2]] {
                assert_eq!(second.receive(NOW, frame, &mut |_| {}), Verdict::Consumed);
            }
        }
    }
}

#[test]
fn a_new_peer_is_resolved_and_a_known_one_is_kept() {
    let [(mut first, known), _] = pair(FAMILIES[0], [None; 2]);
    let ((mut third, _), new) = (
        host([198, 51, 100, 3].into(), known.local, None, 3),
        Envelope { remote: [198, 51, 100, 3].into(), ..known },
    );
    let flows = [known, new].map(|to| Flow {
        local: (to.local, 2905).into(),
        remote: to.remote,
        remote_port: None,
        queue: 0,
    });
    first.steering()(&flows).unwrap();
    first.refresh(NOW);
    assert!(first.framing(&known).is_some() && first.framing(&new).is_none());
    let mut asked = Vec::new();
    first.resolve(NOW, &mut |frame| asked.push(frame.to_vec()));
    answers(&mut first, &answers(&mut third, &asked));
    assert_eq!(framed(&first, &new, &[7])[..6], [2, 0, 0, 0, 0, 3]);
}

#[test]
fn a_usual_frame_is_read_as_any_other_would_be() {
    let [(first, to), (mut second, _)] = pair(FAMILIES[0], [None; 2]);
    let (sound, mut usual) = (framed(&first, &to, b"a packet"), 0);
    for (bit, repairs) in (0..34 * 8).flat_map(|bit| [(bit, false), (bit, true)]) {
        let mut frame = sound.clone();
        frame[bit / 8] ^= 1 << (bit % 8);
        if repairs {
            frame[24..26].fill(0);
            let sum: u32 = frame[14..34]
                .chunks(2)
                .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]))
                .sum();
            frame[24..26].copy_from_slice(&((0xffff - sum % 0xffff) as u16).to_be_bytes());
        }
        if let Some(([local, remote], place)) = second.read_usual(&frame) {
            let ends = Envelope { local: local.into(), remote: remote.into(), udp_port: 0 };
            let expected = Verdict::Deliver(ends, Content::Sctp { checked: false }, place);
            assert_eq!(second.receive(NOW, &frame, &mut |_| {}), expected, "bit {bit}");
            usual += 1;
        }
    }
    assert!(usual > 100, "{usual}");
}

//! The ISUP suite against a real process, and the codec against public captures.

use std::process::Command;

use sigrelay_conformance::ETS_300_482;
use sigrelay_wire::Buffer;
use sigrelay_wire::isup::Message;
use sigrelay_wire::mtp3::Variant;

use crate::pair::Site;
use crate::sigrelay;
use crate::support::*;

#[test]
fn the_suite_passes_against_a_process_whose_alarm_shows_a_full_table() {
    let site = Site::new();
    let mut gateway = site.start(&format!("{}[isup]\ncalls = 1", ETS_300_482.node));
    let parameters = site.parameters(ETS_300_482.parameters);
    let text = output(sigrelay("conform --only 5.1,7.2,8 --target").arg(parameters));
    assert!(text.ends_with("4 pass, 0 fail, 0 inconclusive, 0 skipped\n"), "{text}");
    let report = gateway.stop();
    assert_eq!([&report["early_acms"], &report["calls"]], [1, 0]);
    assert!(
        ["alarm calls for early ACM: ", "is cleared"]
            .iter()
            .all(|line| gateway.log().contains(line))
    );
}

#[test]
fn every_message_of_the_public_captures_decodes_and_encodes_to_the_same_octets() {
    let (Some(captures), true) = (reference("captures"), has_program("tshark")) else { return };
    let (mut count, mut buffer) = (0, Buffer::new());
    for path in captures
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.to_string_lossy().ends_with("cap"))
    {
        let options = "-o mtp2.capture_contains_frame_check_sequence:TRUE --disable-protocol isup -T fields -e data.data -Y";
        let filter = "mtp3.service_indicator == 5 || m3ua.protocol_data_si == 5";
        let messages =
            output(Command::new("tshark").args(options.split(' ')).args([filter, "-r"]).arg(path));
        for text in messages.split([',', '\n']).filter(|text| !text.is_empty()) {
            let octets = flows::octets(text);
            let message = Message::parse(Variant::Itu, &octets).expect(text);
            message.write(message.options(), &mut buffer).unwrap();
            assert_eq!(buffer[..], octets, "{text}");
            count += 1;
        }
    }
    assert_eq!(count, 5735);
}

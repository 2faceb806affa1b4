//! Frames as a capture file: raw IPv4, SCTP, and a DATA chunk of M3UA for each MSU.

use crate::traffic::{Frame, Msu};

const RAW_IP: u32 = 101;
const M3UA_PORT: u32 = 2905;

fn put(out: &mut Vec<u8>, words: &[u32]) {
    words.iter().for_each(|word| out.extend_from_slice(&word.to_be_bytes()));
}

fn chunk(out: &mut Vec<u8>, tsn: u32, msu: &Msu) {
    let parameter = 16 + msu.data.len() as u32;
    let message = 8 + parameter.next_multiple_of(4);
    put(out, &[0x0003_0000 | (16 + message), tsn, 1 << 16 | tsn & 0xffff, 3]);
    put(out, &[0x0100_0101, message, 0x0210_0000 | parameter, msu.opc, msu.dpc]);
    out.extend_from_slice(&[msu.si, msu.ni, msu.priority, msu.sls]);
    out.extend_from_slice(&msu.data);
    out.resize(out.len().next_multiple_of(4), 0);
}

/// It has no checksums, which `replay` does not look at.
pub(crate) fn file(frames: &[Frame]) -> Vec<u8> {
    let (mut out, mut chunks, mut tsns) = (Vec::new(), Vec::new(), 0..);
    put(&mut out, &[0xa1b2_c3d4, 0x2_0004, 0, 0, 65_535, RAW_IP]);
    for Frame { time, msus } in frames {
        chunks.clear();
        msus.iter().zip(&mut tsns).for_each(|(msu, tsn)| chunk(&mut chunks, tsn, msu));
        let length = 32 + chunks.len() as u32;
        put(&mut out, &[time.as_secs() as u32, time.subsec_micros(), length, length]);
        put(&mut out, &[0x4500_0000 | length, 0, 0x4084_0000, 0xc633_6402, 0xc633_6401]);
        put(&mut out, &[M3UA_PORT << 16 | M3UA_PORT, 1, 0]);
        out.extend_from_slice(&chunks);
    }
    out
}

"""An M2PA link of an ITU neighbour, written from RFC 4165, Q.704 and Q.707 and sharing no code with the gateway."""

import queue
import struct
import threading

from m3ua import PATIENCE

ALIGNMENT, PROVING_EMERGENCY, READY = 1, 3, 4
NONE = 0xFFFFFF
XCO, XCA, TFP, TFA, TRA, SLTM, SLTA = 0x31, 0x41, 0x14, 0x54, 0x17, 0x11, 0x21


class Link:
    """Aligns, tests the link, answers tests and changeback declarations, and acknowledges each MSU."""

    def __init__(self, association, own, node, slc):
        self.association, self.own, self.node, self.slc = association, own, node, slc
        self.sent, self.accepted, self.deaf, self.tests = NONE, NONE, False, True
        self.data, self.management = queue.Queue(), queue.Queue()
        self.lock, self.tested = threading.Lock(), threading.Event()
        self.status(ALIGNMENT)
        threading.Thread(target=self.read, daemon=True).start()

    def write(self, stream, kind, body):
        with self.lock:
            if kind == 1 and body:
                self.sent = (self.sent + 1) & NONE
            header = struct.pack("!BxBBIII", 1, 11, kind, 16 + len(body), self.accepted, self.sent)
            self.association.send(stream, header + body, 5)

    def status(self, state):
        self.write(0, 2, struct.pack("!I", state))

    def send(self, label, data):
        """A label is OPC, DPC, SI and SLS."""
        opc, dpc, si, sls = label
        self.write(1, 1, struct.pack("<xBI", si, sls << 28 | opc << 14 | dpc) + data)

    def signal(self, heading, body=b"", slc=0, si=0):
        self.send((self.own, self.node, si, slc), bytes([heading]) + body)

    def read(self):
        while message := self.association.receive():
            version, group, kind, length, _, fsn = struct.unpack_from("!BxBBIII", message)
            assert (version, group, length) == (1, 11, len(message))
            if kind == 2:
                answer = {2: PROVING_EMERGENCY, 3: PROVING_EMERGENCY, READY: READY}.get(message[19])
                if answer:
                    self.status(answer)
                if answer == READY and self.tests:
                    self.tests = False
                    self.signal(SLTM, b"\x10\x07", self.slc, 1)
            elif length > 16 and not self.deaf:
                assert fsn == (self.accepted + 1) & NONE
                self.accepted = fsn
                self.write(1, 1, b"")
                sio, word = struct.unpack_from("<BI", message, 17)
                self.take((word >> 14 & 0x3FFF, word & 0x3FFF, sio & 15, word >> 28), message[22:])

    def take(self, label, data):
        si, slc = label[2:]
        if si > 2:
            self.data.put((label, data))
        elif (si, data[0]) == (1, SLTM):
            self.signal(SLTA, data[1:], slc, si)
            self.tested.set()
        elif (si, data[0]) == (0, 0x51):
            self.signal(0x61, data[1:], slc)
        else:
            self.management.put((data[0], slc, data[1:]))

    def wait_for(self, wanted):
        while True:
            heading, slc, body = self.management.get(timeout=PATIENCE)
            if heading == wanted:
                return slc, body

    def receive(self):
        return self.data.get(timeout=PATIENCE)

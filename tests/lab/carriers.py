"""Carriers and customers, for the recipes and the reference configuration: `carriers.py NAME [ARGUMENT]...`."""

import struct
import subprocess
import sys
import time

import m2pa
from m3ua import (
    AFFECTED, ASP_ACTIVE, ASP_ACTIVE_ACK, ASP_UP, ASP_UP_ACK, DATA, DAVA, DUNA, PATIENCE, PROTOCOL_DATA,
    ROUTING_CONTEXT, Kernel, decode, encode,
)
from scenarios import GATEWAY, OWN, address, ask_host, exchange, isup, unitdata, Peer

ERROR, NOTIFY, DAUD, SCON = (0, 0), (0, 1), (2, 3), (2, 4)
ASP_DOWN, ASP_DOWN_ACK, ASP_INACTIVE, ASP_INACTIVE_ACK = (3, 2), (3, 5), (4, 2), (4, 4)
REG_REQ, REG_RSP = (9, 1), (9, 2)
INFO, ERROR_CODE, STATUS, ROUTING_KEY, RESULT, KEY_ID, DPC = 4, 0xC, 0xD, 0x207, 0x208, 0x20A, 0x20B
AS_PENDING = 0x10004
TC_END = bytes.fromhex("6406490401020304")


def words(tag, *numbers):
    return tag, struct.pack(f"!{len(numbers)}I", *numbers)


def numbers(parameters, tag):
    return [number for number, in struct.iter_unpack("!I", parameters.get(tag, b""))]


class End:
    """One association, read only when the script asks."""

    def __init__(self, port, remote=GATEWAY):
        self.association, self.unread = Kernel(OWN, port, remote), []
        self.association.socket.settimeout(PATIENCE)

    def say(self, kind, *parameters):
        self.association.send(0, encode(kind, *parameters))

    def expect(self, wanted):
        """The next message of this kind. Others are kept, but an error that is not wanted fails."""
        while not any(kind == wanted for kind, _ in self.unread):
            self.unread.append(decode(self.association.receive()))
            assert wanted == ERROR or self.unread[-1][0] != ERROR, self.unread[-1]
        return self.unread.pop([kind for kind, _ in self.unread].index(wanted))[1]

    def expect_about(self, wanted, code):
        while code not in numbers(self.expect(wanted), AFFECTED):
            pass

    def ask(self, kind, answer, *parameters):
        self.say(kind, *parameters)
        return self.expect(answer)

    def settle(self):
        """Returns once the gateway has dealt with all that was said."""
        self.ask((3, 3), (3, 6))

    def activate(self, *contexts):
        self.ask(ASP_UP, ASP_UP_ACK)
        self.ask(ASP_ACTIVE, ASP_ACTIVE_ACK, *([words(ROUTING_CONTEXT, *contexts)] if contexts else []))
        self.settle()
        return self

    def serve(self, *contexts):
        """Answers the gateway's own requests."""
        self.expect(ASP_UP)
        self.say(ASP_UP_ACK, (INFO, b"carrier"))
        for context in contexts:
            request = self.expect(ASP_ACTIVE)
            assert numbers(request, ROUTING_CONTEXT) == ([context] if context else []), request
            self.say(ASP_ACTIVE_ACK, *request.items())
        self.settle()
        return self

    def send(self, opc, dpc, data=isup(0), si=5, ni=0, context=None):
        value = struct.pack("!IIBBxx", opc, dpc, si, ni) + data
        named = [words(ROUTING_CONTEXT, context)] if context else []
        self.association.send(1, encode(DATA, *named, (PROTOCOL_DATA, value)))

    def receive(self):
        """The routing contexts, the OPC, the DPC, the network indicator and the data."""
        parameters = self.expect(DATA)
        value = parameters[PROTOCOL_DATA]
        return numbers(parameters, ROUTING_CONTEXT), *struct.unpack_from("!IIxB", value), value[12:]


def sgp_recipe():
    carrier, core = End(2905, None).serve(21, 22), End(3001).activate(1)
    core.send(1, 9)
    assert carrier.receive()[:3] == ([21], 1, 9)
    core.send(1, 2, unitdata([9, 0], address(0x12, 6, "999500"), address(0x12, 7, "999100"), TC_END), 3)
    assert carrier.receive()[:3] == ([22], 2, 9)
    carrier.send(9, 1, context=21)
    assert core.receive()[:3] == ([1], 9, 1)
    carrier.say(DAUD, words(ROUTING_CONTEXT, 21), words(AFFECTED, 1))
    carrier.expect_about(DAVA, 1)
    assert DAUD not in [kind for kind, _ in carrier.unread]
    ask_host("stop")
    for _ in range(2):
        carrier.say(ASP_INACTIVE_ACK, *carrier.expect(ASP_INACTIVE).items())
    carrier.expect(ASP_DOWN)
    carrier.say(ASP_DOWN_ACK)
    assert carrier.association.receive() == b""


def asp_recipe():
    core, standby, main = End(3001).activate(1), End(3032), End(3031)
    standby.ask(ASP_UP, ASP_UP_ACK)
    main.ask(ASP_UP, ASP_UP_ACK)
    key = encode(REG_REQ, words(KEY_ID, 1), words(DPC, 3))[8:]
    result = decode(bytes(8) + main.ask(REG_REQ, REG_RSP, (ROUTING_KEY, key), (INFO, b"main"))[RESULT])[1]
    main.ask(ASP_ACTIVE, ASP_ACTIVE_ACK, (ROUTING_CONTEXT, result[ROUTING_CONTEXT]))
    core.expect_about(DAVA, 3)
    core.send(1, 3, isup(1))
    assert main.receive()[4] == isup(1)

    ask_host("deactivate")
    core.send(1, 3, isup(2))
    main.expect(ASP_INACTIVE_ACK)
    main.expect(ASP_DOWN_ACK)
    assert numbers(main.ask(ASP_UP, ERROR), ERROR_CODE) == [0x0D]
    while numbers(standby.expect(NOTIFY), STATUS) != [AS_PENDING]:
        pass
    standby.ask(ASP_ACTIVE, ASP_ACTIVE_ACK)
    assert standby.receive()[4] == isup(2)


def ipsp_recipe():
    core, peer = End(3001).activate(1), End(3003).serve(32).activate(3)
    core.expect_about(DAVA, 3)
    core.send(1, 3)
    assert peer.receive()[:3] == ([3], 1, 3)
    peer.send(3, 1, context=32)
    assert core.receive()[:3] == ([1], 3, 1)


def m2pa_recipe():
    core = Peer(Kernel(OWN, 3001, GATEWAY), 1).activate()
    links = [m2pa.Link(Kernel(OWN, 3050 + slc, (GATEWAY[0], 3565)), 5, 2, slc) for slc in range(2)]
    for link in links:
        link.wait_for(m2pa.SLTA)
        assert link.tested.wait(PATIENCE)
    links[0].signal(m2pa.TRA)
    core.wait_for(DAVA, 6)
    exchange(core, links, 1, 6, 200)
    exchange(links[1], [core], 6, 1, 200)


def osmocom_recipe(directory):
    """Both programs connect from ephemeral ports, and the BSC resets its A interface."""
    msc = subprocess.Popen(["osmo-msc", "-c", f"{directory}/osmo-msc.cfg"])
    bsc = subprocess.Popen(["osmo-bsc", "-c", f"{directory}/osmo-bsc.cfg"], stderr=subprocess.PIPE, text=True)
    try:
        assert any(print(line, end="") or "RESET ACK" in line for line in bsc.stderr)
        ask_host("look")
    finally:
        msc.kill()
        bsc.kill()


def reference():
    """The new settings of the reference configuration, one after another."""
    a, c1, c2, e, stp, metered, national = (
        End(port).activate(context)
        for port, context in [(3001, 1), (3031, 3), (3032, 3), (3004, 4), (3115, 15), (3123, 23), (3150, 50)]
    )
    twofold, upstream = End(3112).serve(21, 22), End(3170).serve(70)
    bare = End(3114).serve(None).activate()
    programs = [End(0, (GATEWAY[0], 2906)).activate(context) for context in (17, 18)]
    for end, code in [(bare, 14), (programs[0], 17), (programs[1], 18)]:
        a.send(1, code)
        assert end.receive()[1:3] == (1, code)
        end.send(code, 1, context=code if code > 14 else None)
        assert a.receive()[1:3] == (code, 1)

    for sender, opc, context in [(a, 1, 21), (e, 4, 22)] * 4:
        sender.send(opc, 96)
        assert twofold.receive()[:3] == ([context], opc, 96)
    for kind, taker in [(DUNA, e), (DAVA, stp)]:
        stp.say(kind, words(AFFECTED, 120))
        stp.settle()
        a.send(1, 120)
        assert taker.receive()[2] == 120
    national.send(50, 8, ni=2)
    assert c1.receive()[1:4] == (51, 8, 0)
    a.send(9, 51)
    assert national.receive()[1:4] == (9, 50, 2)

    caller, short = address(0x12, 7, "999100"), bytes.fromhex("0a060a993911111101")
    a.send(1, 2, unitdata([9, 0], address(0x12, 6, "999400"), caller, TC_END), 3)
    public = address(0x12, 7, "999200000001")
    assert e.receive()[4] == unitdata([9, 0], address(0x12, 6, "999400"), public, TC_END)
    a.send(1, 4, bytes.fromhex("11000f 04060800 0242fe 0242fe 08") + TC_END, 3)
    assert e.receive()[4] == bytes.fromhex("0900 030507 0242fe 0242fe 08") + TC_END
    for _ in range(20):
        a.send(1, 2, unitdata([9, 0], short, caller, TC_END), 3)
    translated = unitdata([9, 0], bytes.fromhex("1206001104993911111101"), caller, TC_END)
    assert [end.receive()[4] for end in (c1, c2) for _ in range(10)] == [translated] * 20

    for _ in range(40):
        metered.send(23, 1, unitdata([9, 0x80], bytes([0x42, 6]), bytes([0x42, 7]), b"a"), 3)
    metered.expect_about(SCON, 1)
    assert metered.receive()[4][:2] == bytes([10, 6])

    assert DAUD not in [kind for kind, _ in upstream.unread]
    for first in range(1000, 16000, 250):
        upstream.say(DUNA, words(AFFECTED, *range(first, first + 250)))
    upstream.settle()
    time.sleep(0.5)
    national.settle()
    assert sum(len(numbers(parameters, AFFECTED)) for _, parameters in national.unread) < 600


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])

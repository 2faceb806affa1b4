"""What the peers do in each laboratory test: `scenarios.py NAME [ARGUMENT]...`."""

import os
import socket
import struct
import subprocess
import sys
import threading
import time

import m2pa
from m3ua import (
    ASP_ACTIVE, ASP_ACTIVE_ACK, ASP_UP, ASP_UP_ACK, BEAT, BEAT_ACK, DAVA, DUNA,
    Kernel, Peer, Usrsctp, encode,
)

GATEWAY = ("198.51.100.1", 2905)
OWN = ["198.51.100.2"]


def isup(serial, filler=0):
    """An answer message, with the serial number in user-to-user information."""
    information = b"\0" + struct.pack("!I", serial) + bytes(filler)
    return bytes([serial % 16, 0, 9, 1, 0x20, len(information)]) + information + b"\0"


def serial_of(data):
    return struct.unpack_from("!I", data, 7)[0]


def address(indicator, ssn, digits):
    swapped = "".join(digits[at + 1] + digits[at] for at in range(0, len(digits), 2))
    return bytes([indicator, ssn, 0, 0x12, 4]) + bytes.fromhex(swapped)


def unitdata(start, called, calling, data):
    pointers = [3, 3 + len(called), 3 + len(called) + len(calling)]
    return bytes(start + pointers) + b"".join(bytes([len(part)]) + part for part in (called, calling, data))


def begin(operation, argument):
    invoke = bytes([2, 1, 1, 2, 1, operation]) + argument
    components = bytes([0x6c, len(invoke) + 2, 0xa1, len(invoke)]) + invoke
    return bytes([0x62, len(components) + 3, 0x48, 1, 1]) + components


def ask_host(what):
    """Has the test outside do something, and waits until it has."""
    with open(what, "w"):
        pass
    deadline = time.monotonic() + 60
    while "done-" + what not in os.listdir():
        assert time.monotonic() < deadline, what
        time.sleep(0.01)


def exchange(sender, receivers, opc, dpc, count, filler=lambda serial: serial % 100):
    """Sends ISUP, and checks that it all arrives, each SLS in order on one link."""
    for serial in range(count):
        sender.send((opc, dpc, 5, serial % 16), isup(serial, filler(serial)))
    shares, deadline = [[] for _ in receivers], time.monotonic() + 30
    while sum(map(len, shares)) < count:
        assert time.monotonic() < deadline, [len(share) for share in shares]
        for receiver, share in zip(receivers, shares):
            while not receiver.data.empty():
                share.append(receiver.receive())
        time.sleep(0.01)
    assert all(shares)
    arrived = sorted((msu for share in shares for msu in share), key=lambda msu: msu[0][3])
    sent = sorted(range(count), key=lambda serial: serial % 16)
    assert arrived == [((opc, dpc, 5, serial % 16), isup(serial, filler(serial))) for serial in sent]


def relay(associate=lambda port: Kernel(OWN, port, GATEWAY)):
    """ISUP, translation, return and screening, through the relay of the reference configuration."""
    a, c1, c2, e = (Peer(associate(port), rc).activate() for port, rc in [(3001, 1), (3031, 3), (3032, 3), (3004, 4)])
    exchange(a, [c1, c2], 1, 3, 2000)
    exchange(c1, [a], 3, 1, 200)
    exchange(e, [c1, c2], 4, 8, 32)

    long = bytes(range(256)) * 15
    a.send((1, 4, 15, 0), long)
    assert e.receive() == ((1, 4, 15, 0), long)

    caller = address(0x12, 7, "99910000")
    imsi = bytes.fromhex("0408 00010100000000f1")
    identify = begin(56, imsi)
    query = begin(71, bytes.fromhex("3013 a006 810491991900 a102 8000 8305 9199190000"))
    for data in (query, identify):
        a.send((1, 2, 3, 0), unitdata([9, 0x80], address(0x12, 0, "99930001"), caller, data))
    assert c1.receive() == ((2, 3, 3, 0), unitdata([9, 0x80], address(0x52, 6, "99930001"), caller, identify))
    nowhere = address(0x12, 6, "99970001")
    a.send((1, 2, 3, 1), unitdata([9, 0x80], nowhere, caller, identify))
    assert a.receive() == ((2, 1, 3, 1), unitdata([10, 1], caller, nowhere, identify))

    a.association.send(0, encode(BEAT, (9, b"alive")))
    assert a.wait_for(BEAT_ACK) == {9: b"alive"}
    ask_host("stop")
    a.wait_for(DUNA, 3)
    for peer in (a, c1, c2, e):
        peer.wait_for("shutdown")
        assert peer.data.empty()


def usrsctp(own_udp_port, gateway_udp_port):
    relay(lambda port: Usrsctp(port, ("127.0.0.1", 2905), (int(own_udp_port), int(gateway_udp_port))))


def failover(gateway, *own):
    """Both directions are under load while the primary path is cut and mended."""
    ends = [Peer(Kernel(own, port, (gateway, 2905)), rc).activate() for port, rc in [(3001, 1), (3004, 4)]]
    time.sleep(2)
    count, running = 0, True

    def load():
        nonlocal count
        while running:
            for _ in range(4):
                ends[0].send((1, 4, 5, count % 16), isup(count, 60))
                ends[1].send((4, 1, 5, count % 16), isup(count, 60))
                count += 1
            time.sleep(0.002)

    loader = threading.Thread(target=load)
    loader.start()
    for step, pause in [("cut", 1), ("mend", 4), ("idle", 4)]:
        time.sleep(pause)
        ask_host(step)
    running = False
    loader.join()
    for end in ends:
        arrived = [end.data.get(timeout=30) for _ in range(count)]
        serials = [serial_of(data) for _, data, _ in arrived]
        assert sorted(serials, key=lambda n: n % 16) == sorted(range(count), key=lambda n: n % 16)
        pause = max(later[2] - earlier[2] for earlier, later in zip(arrived, arrived[1:]))
        print(f"{count} MSUs, longest pause {pause:.3f} s")
        assert pause < 1 and end.data.empty()


def restart():
    """One peer is a client and one a server. Both then vanish with their kernel."""
    server = Peer(Kernel(OWN, 3004), 4)
    server.wait_for(ASP_UP)
    server.association.send(0, encode(ASP_UP_ACK))
    server.wait_for(ASP_ACTIVE)
    server.association.send(0, encode(ASP_ACTIVE_ACK, server.context))
    client = Peer(Kernel(OWN, 3001, GATEWAY), 1).activate()
    exchange(client, [server], 1, 4, 100)
    exchange(server, [client], 4, 1, 100)
    time.sleep(0.5)
    subprocess.run(["ip", "link", "set", "eth0", "down"], check=True)


def narrow(gateway, own, router):
    """The gateway is behind a router, whose link to us takes less than a full packet."""
    subprocess.run(["ip", "route", "add", "default", "via", router], check=True)
    a, e = (Peer(Kernel([own], port, (gateway, 2905)), rc).activate() for port, rc in [(3001, 1), (3004, 4)])
    for length in (3000, 1300, 1400, 3000):
        a.send((1, 4, 15, 0), bytes(length))
        assert e.receive() == ((1, 4, 15, 0), bytes(length))
    exchange(a, [e], 1, 4, 1000)
    subprocess.run(["ping", "-c", "1", "-W", "5", "-s", "1001", gateway], check=True, stdout=subprocess.DEVNULL)
    # A peer that has cut its chunks before the path narrowed sends them in IP fragments.
    subprocess.run(["ip", "link", "set", "eth0", "mtu", "1500"], check=True)
    ask_host("narrow-inbound")
    a.send((1, 4, 15, 0), bytes(1390))
    assert e.receive() == ((1, 4, 15, 0), bytes(1390))


def tagged():
    """We are on VLAN 100."""
    for line in ("modprobe -d /run 8021q", "ip link add link eth0 name vlan up type vlan id 100",
                 f"ip address add {OWN[0]}/24 dev vlan", f"ping -q -c 1 -W 5 {GATEWAY[0]}"):
        subprocess.run(line.split(), check=True)
    a, e = (Peer(Kernel(OWN, port, GATEWAY), rc).activate() for port, rc in [(3001, 1), (3004, 4)])
    exchange(a, [e], 1, 4, 500)


def osmo(config, ours):
    """OsmoSTP (point code 4) joins the gateway, and a peer behind each exchanges ISUP."""
    a = Peer(Kernel(OWN, 3001, GATEWAY), 1).activate()
    stp = subprocess.Popen(["osmo-stp", "-c", config])
    try:
        a.wait_for(DAVA, 4)
        behind = Peer(Kernel(OWN, 3009, (OWN[0], 2905)), 9).activate()
        if ours == "asp":
            # As a gateway, OsmoSTP tells us when its own ASP comes and goes.
            time.sleep(0.5)
        exchange(a, [behind], 1, 9, 200)
        exchange(behind, [a], 9, 1, 200)
        if ours == "asp":
            while not a.management.empty():
                a.management.get()
            behind.association.socket.shutdown(socket.SHUT_RDWR)
            a.wait_for(DUNA, 9)
    finally:
        stp.kill()


def osmo_alone(config):
    """OsmoSTP listens while the test outside faces it."""
    stp = subprocess.Popen(["osmo-stp", "-c", config])
    try:
        for _ in range(300):
            with open("/proc/net/sctp/eps") as endpoints:
                if " 2905 " in endpoints.read():
                    break
            time.sleep(0.1)
        ask_host("test")
    finally:
        stp.kill()


def program(*command):
    subprocess.run(command, check=True)


def users():
    """Two of Osmocom's SCCP users, one of which echoes the other."""
    echo = subprocess.Popen(["./user", "m3ua", "3003", "3"])
    program("./user", "m3ua", "3001", "1", "3")
    assert echo.wait() == 0


def neighbour():
    """An STP on two M2PA links: traffic both ways, route management, and a changeover with retrieval."""
    a = Peer(Kernel(OWN, 3001, GATEWAY), 1).activate()
    links = [m2pa.Link(Kernel(OWN, 3050 + slc, (GATEWAY[0], 3565)), 5, 2, slc) for slc in range(2)]
    assert all(link.tested.wait(30) for link in links)
    links[0].signal(m2pa.TRA)
    a.wait_for(DAVA, 6)
    exchange(a, links, 1, 6, 500)
    exchange(links[0], [a], 6, 1, 500)
    for heading, expected in [(m2pa.TFP, DUNA), (m2pa.TFA, DAVA)]:
        links[1].signal(heading, struct.pack("<H", 6))
        a.wait_for(expected, 6)

    links[0].deaf = True
    order = threading.Timer(0.2, links[1].signal, [m2pa.XCO, links[0].accepted.to_bytes(3, "little"), 0])
    order.start()
    exchange(a, links[1:], 1, 6, 100)
    assert links[1].wait_for(m2pa.XCA) == (0, links[0].sent.to_bytes(3, "little"))


def example():
    """Faces the SCTP crate's example: first as its echo, then as its sender."""
    echo = Kernel(OWN, 4000, (GATEWAY[0], 7))
    for length in (1, 1452, 1453, 60000):
        message = os.urandom(length)
        echo.send(3, message)
        assert echo.receive() == message
    echo.socket.close()
    sink = Kernel(OWN, 9)
    assert list(iter(sink.receive, b"")) == [bytes([nth % 256]) * 700 for nth in range(500)]
    with open("/proc/net/sctp/snmp") as counters:
        counts = dict(line.split() for line in counters)
    assert (counts["SctpChecksumErrors"], counts["SctpAborteds"]) == ("0", "0"), counts


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])

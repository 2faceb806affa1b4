"""What Linux's SCTP does in the tests of networks and hosts: `faults.py NAME [ARGUMENT]...`."""

import socket
import struct
import subprocess
import sys
import time

from m3ua import SCTP, Kernel, Peer
from scenarios import GATEWAY, ask_host, exchange, isup

FIRST, SECOND = "198.51.100.2", "198.51.100.3"


def run(line):
    subprocess.run(line.split(), check=True)


def counters():
    with open("/proc/net/sctp/snmp") as lines:
        return {name: int(count) for name, count in map(str.split, lines)}


def send_from(source):
    run(f"ip route replace {GATEWAY[0]} dev eth0 src {source}")


def both_ways(one, other, count, filler=lambda serial: serial % 100):
    exchange(one, [other], 1, 4, count, filler)
    exchange(other, [one], 4, 1, count, filler)


def one_way():
    """We send from our first address, and only what the gateway sends to that address is lost."""
    a, e = (Peer(Kernel([FIRST, SECOND], port, GATEWAY), rc).activate() for port, rc in [(3001, 1), (3004, 4)])
    time.sleep(2)
    ask_host("cut")
    for _ in range(10):
        both_ways(a, e, 20)
        time.sleep(0.3)
    # Longer than our unanswered heartbeats would take to end the association.
    for peer in (a, e):
        peer.association.beat_every(100)
    time.sleep(8)
    both_ways(a, e, 20)
    ask_host("look")


def distant():
    """At each round trip, a single-homed and a dual-homed peer exchange lone messages, and then a stream."""
    run("modprobe -d /run sch_netem")
    for step, delay in enumerate([0, 60, 150, 300]):
        for device in ("eth0", "eth1"):
            run(f"tc qdisc replace dev {device} root netem delay {delay}ms limit 10000")
        single, dual = 10 + 2 * step, 11 + 2 * step
        a, e = (
            Peer(Kernel(own, 3000 + code, GATEWAY, rto=(1000, 2000, 1000)), code).activate()
            for own, code in [([FIRST], single), ([FIRST, "203.0.113.2"], dual)]
        )
        pauses = [2, 0.6, 2, 0.6, 0.6] + [0.02] * 75 + [1] + [0.002] * 301
        for serial, pause in enumerate(pauses):
            time.sleep(pause)
            # Lone messages take turns, so that no SACK can ride on DATA.
            ends = [(a, single, dual), (e, dual, single)]
            for sender, opc, dpc in ends if pause < 0.01 else [ends[serial % 2]]:
                sender.send((opc, dpc, 5, 0), isup(serial))
        for _ in range(len(pauses) + 301):
            while a.data.empty() and e.data.empty():
                time.sleep(0.01)
            (e if a.data.empty() else a).receive()
        time.sleep(1)
        ask_host(f"look-{delay}")
        counts = counters()
        assert (counts["SctpT3Retransmits"], counts["SctpFastRetransmits"]) == (0, 0), (delay, counts)
        for peer in (a, e):
            peer.association.socket.shutdown(socket.SHUT_RDWR)
            peer.wait_for("shutdown")


def black_hole():
    """The gateway's large packets vanish. It has bursts of small messages to send, and then long ones."""
    a, e = (Peer(Kernel([FIRST], port, GATEWAY), rc).activate() for port, rc in [(3001, 1), (3004, 4)])
    ask_host("hole")
    exchange(a, [e], 1, 4, 2000)
    for length in (1400, 3000):
        e.send((4, 1, 15, 0), bytes(length))
        assert a.receive() == ((4, 1, 15, 0), bytes(length))
    ask_host("look")


def other_source():
    """The gateway calls our second address, and we answer from the first."""
    send_from(FIRST)
    a = Peer(Kernel([FIRST], 3001, GATEWAY), 1).activate()
    both_ways(a, Peer(Kernel([FIRST, SECOND], 3004), 4).activate(), 200)


def two_links(role):
    """The gateway has a link to each of our addresses, and we change the one that we send from."""
    send_from(FIRST)
    a = Peer(Kernel([FIRST], 3001, GATEWAY), 1).activate()
    e = Peer(Kernel([FIRST, SECOND], 3004, GATEWAY if role == "client" else None), 4).activate()
    for source in (FIRST, SECOND, FIRST, SECOND):
        send_from(source)
        both_ways(a, e, 50)
        time.sleep(1)
    ask_host("look")


def fickle():
    """We abort each association as soon as it is up."""
    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, SCTP)
    listener.bind((FIRST, 3004))
    listener.listen()
    times = []
    while len(times) < 2 or times[-1] - times[0] < 5:
        accepted = listener.accept()[0]
        times.append(time.monotonic())
        accepted.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("=ii", 1, 0))
        accepted.close()
    assert len(times) <= 7, times
    ask_host("look")


def coexist(sigrelay):
    """The gateway runs here, beside the kernel's SCTP, and the test outside sends traffic through it."""
    command = [sigrelay, "run", "gateway.toml"]
    rival = socket.socket(socket.AF_INET, socket.SOCK_STREAM, SCTP)
    rival.bind(("0.0.0.0", 2905))
    refusal = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert "another program has SCTP port 2905" in refusal.stderr, refusal
    rival.close()
    gateway = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    try:
        assert gateway.stdout.readline() == "ready\n"
        # The gateway has started without this address, and holds its port already.
        with open("/proc/net/sctp/eps") as endpoints:
            assert "203.0.113.2" in endpoints.read()
        run("ip address add 203.0.113.2/24 dev eth0")
        ask_host("load")
        counts = counters()
        assert counts["SctpInSCTPPacks"] > 0 and counts["SctpOutSCTPPacks"] == 0, counts
        # The kernel's own associations still work, on the gateway's address too.
        server = socket.socket(socket.AF_INET, socket.SOCK_STREAM, SCTP)
        server.bind((FIRST, 2906))
        server.listen()
        client = Kernel([FIRST], 2907, (FIRST, 2906))
        client.send(0, b"neighbour")
        assert server.accept()[0].recv(99) == b"neighbour"
    finally:
        gateway.kill()


def flood():
    """Sends the stopped gateway more than its socket holds. This one runs on the host."""
    sender = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
    header = struct.pack("!BxH4xBB2x4s4s", 0x45, 0, 64, SCTP, socket.inet_aton(FIRST), socket.inet_aton(GATEWAY[0]))
    for _ in range(30000):
        sender.sendto(header + struct.pack("!HH", 3001, 2905) + bytes(1000), (GATEWAY[0], 0))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])

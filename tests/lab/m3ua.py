"""An M3UA peer on SCTP stacks that are not ours, with an encoder of its own."""

import ctypes
import queue
import socket
import struct
import threading
import time

ASP_UP, ASP_UP_ACK, ASP_ACTIVE, ASP_ACTIVE_ACK = (3, 1), (3, 4), (4, 1), (4, 3)
DATA, DUNA, DAVA, BEAT, BEAT_ACK = (1, 1), (2, 1), (2, 2), (3, 3), (3, 6)
ROUTING_CONTEXT, AFFECTED, PROTOCOL_DATA = 0x0006, 0x0012, 0x0210
SCTP, SCTP_RTOINFO, SCTP_NODELAY, SCTP_BINDX = 132, 0, 3, 100
SCTP_SNDINFO, SCTP_PEER_ADDR_PARAMS = 2, 9
PATIENCE = 30


def encode(kind, *parameters):
    body = b""
    for tag, value in parameters:
        body += struct.pack("!HH", tag, 4 + len(value)) + value + bytes(-len(value) % 4)
    return struct.pack("!BBBBI", 1, 0, *kind, 8 + len(body)) + body


def decode(message):
    parameters, at = {}, 8
    while at < len(message):
        tag, length = struct.unpack_from("!HH", message, at)
        parameters[tag] = message[at + 4:at + length]
        at += length + -length % 4
    return (message[2], message[3]), parameters


def socket_address(address, port):
    if ":" in address:
        packed = socket.inet_pton(socket.AF_INET6, address)
        return struct.pack("=H", socket.AF_INET6) + struct.pack("!H4x16s4x", port, packed)
    return struct.pack("=H", socket.AF_INET) + struct.pack("!H4s8x", port, socket.inet_aton(address))


def send_info(stream, protocol=3):
    return struct.pack("=HH", stream, 0) + struct.pack("!I8x", protocol)


class Kernel:
    """An association of Linux's SCTP."""

    def __init__(self, addresses, port, remote=None, rto=(300, 500, 200)):
        family = socket.AF_INET6 if ":" in addresses[0] else socket.AF_INET
        self.socket = socket.socket(family, socket.SOCK_STREAM, SCTP)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.setsockopt(SCTP, SCTP_NODELAY, 1)
        # Initial, longest and shortest RTO, as a signalling node would set them.
        self.socket.setsockopt(SCTP, SCTP_RTOINFO, struct.pack("=4I", 0, *rto))
        self.socket.bind((addresses[0], port))
        for address in addresses[1:]:
            self.socket.setsockopt(SCTP, SCTP_BINDX, socket_address(address, port))
        if remote:
            self.socket.connect(remote)
        else:
            self.socket.listen()
            self.socket = self.socket.accept()[0]

    def beat_every(self, milliseconds):
        enable = 1
        settings = struct.pack("=4x128xI10xI6x", milliseconds, enable)
        self.socket.setsockopt(SCTP, SCTP_PEER_ADDR_PARAMS, settings)

    def send(self, stream, message, protocol=3):
        self.socket.sendmsg([message], [(SCTP, SCTP_SNDINFO, send_info(stream, protocol))])

    def receive(self):
        message = b""
        while True:
            part, _, flags, _ = self.socket.recvmsg(70000)
            message += part
            if not part or flags & socket.MSG_EOR:
                return message


class Usrsctp:
    """An association of usrsctp, over UDP."""

    library = None

    def __init__(self, port, remote, udp_ports):
        if not Usrsctp.library:
            Usrsctp.library = ctypes.CDLL("libusrsctp.so.2", use_errno=True)
            Usrsctp.library.usrsctp_init(udp_ports[0], None, None)
            Usrsctp.library.usrsctp_sysctl_set_sctp_no_csum_on_loopback(0)
            Usrsctp.library.usrsctp_socket.restype = ctypes.c_void_p
        handle = self.library.usrsctp_socket(socket.AF_INET, socket.SOCK_STREAM, SCTP, None, None, 0, None)
        self.handle = ctypes.c_void_p(handle)
        encapsulation = struct.pack("=H130x", socket.AF_INET) + struct.pack("!H2x", udp_ports[1])
        self.call("setsockopt", SCTP, 0x24, encapsulation, len(encapsulation))
        self.call("bind", socket_address(remote[0], port), 16)
        self.call("connect", socket_address(*remote), 16)

    def call(self, name, *arguments):
        result = getattr(self.library, "usrsctp_" + name)(self.handle, *arguments)
        if result < 0:
            raise OSError(ctypes.get_errno(), name)
        return result

    def send(self, stream, message):
        self.call("sendv", message, ctypes.c_size_t(len(message)), None, 0, send_info(stream), 16, 1, 0)

    def receive(self):
        buffer, message = ctypes.create_string_buffer(70000), b""
        while True:
            numbers = [ctypes.c_int(0) for _ in range(4)]
            address_length, info_length, info_type, flags = map(ctypes.byref, numbers)
            size = ctypes.c_size_t(len(buffer))
            count = self.call("recvv", buffer, size, None, address_length, None, info_length, info_type, flags)
            message += buffer.raw[:count]
            if not count or numbers[3].value & socket.MSG_EOR:
                return message


class Peer:
    """Reads in the background, so that it never holds the gateway up."""

    def __init__(self, association, context):
        self.association = association
        self.context = (ROUTING_CONTEXT, struct.pack("!I", context))
        self.data, self.management = queue.Queue(), queue.Queue()
        threading.Thread(target=self.read, daemon=True).start()

    def read(self):
        try:
            while message := self.association.receive():
                kind, parameters = decode(message)
                if kind == DATA:
                    value = parameters[PROTOCOL_DATA]
                    self.data.put((struct.unpack_from("!IIBxxB", value), value[12:], time.monotonic()))
                else:
                    self.management.put((kind, parameters))
            self.management.put(("shutdown", {}))
        except OSError as error:
            self.management.put((error, {}))

    def wait_for(self, wanted, affected=None):
        while True:
            kind, parameters = self.management.get(timeout=PATIENCE)
            assert kind != (0, 0) and not isinstance(kind, OSError), (kind, parameters)
            codes = [code for code, in struct.iter_unpack("!I", parameters.get(AFFECTED, b""))]
            if kind == wanted and affected in [None, *codes]:
                return parameters

    def activate(self):
        self.association.send(0, encode(ASP_UP))
        self.wait_for(ASP_UP_ACK)
        self.association.send(0, encode(ASP_ACTIVE, self.context))
        self.wait_for(ASP_ACTIVE_ACK)
        return self

    def send(self, label, data):
        """A label is OPC, DPC, SI and SLS."""
        value = struct.pack("!IIBxxB", *label) + data
        self.association.send(1 + label[3] % 9, encode(DATA, self.context, (PROTOCOL_DATA, value)))

    def receive(self):
        return self.data.get(timeout=PATIENCE)[:2]

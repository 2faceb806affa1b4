"""Types into `sigrelay ctl` on a terminal. The arguments are the program, the API's URL and a password."""

import os
import pty
import select
import sys
import termios
import time

program, url, password = sys.argv[1:]
child, terminal = pty.fork()
if child == 0:
    os.execve(program, [program, "ctl", "--url", url, "--user", "operator"], {**os.environ, "TERM": "xterm"})
shown, seen = "", 0


def expect(*parts):
    global shown, seen
    for part in parts:
        while part not in shown[seen:]:
            assert select.select([terminal], [], [], 60)[0], f"no {part!r} in {shown!r}"
            shown += os.read(terminal, 4096).decode(errors="replace")
        seen = shown.index(part, seen) + len(part)


def press(keys, *parts):
    """Waits until the terminal is the program's, and so shows nothing by itself."""
    deadline = time.monotonic() + 60
    while termios.tcgetattr(terminal)[3] & termios.ECHO:
        assert time.monotonic() < deadline, shown
        time.sleep(0.01)
    os.write(terminal, keys.encode())
    expect(*parts)


expect("Password: ")
press(password + "\r", "sigrelay> ")
press("pat\t\r", "MTU", "Z]", "sigrelay> ")
press("inh\tsta\t\r", "standby is not an M2PA link", "Z]", "sigrelay> ")
press("nonsense\r", "unrecognized subcommand", "Z]", "sigrelay> ")
press("half a line\x03", "\r\n", "sigrelay> ")
press("\x1b[A\x1b[A\x1b[A\r", "MTU", "Z]", "sigrelay> ")
press("trace --seconds 600 -w trace.pcapng\r", "\r\n")
while not os.path.exists("trace.pcapng"):
    assert not select.select([terminal], [], [], 0.05)[0] or b"error" not in os.read(terminal, 4096)
os.write(terminal, b"\x03")
expect("Z]", "sigrelay> ")
press("password\r", "Current password: ")
press(password + "\r", "New password: ")
press(password + "!\r", "Again: ")
press(password + "!\r", "Z]", "sigrelay> ")
press("\x04")
assert os.waitpid(child, 0)[1] == 0
assert password not in shown and shown.count("error") == 2, shown

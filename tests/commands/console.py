"""Uses each page of the console in headless Chromium. The arguments are a scenario and a link to the console."""

import base64
import json
import os
import select
import subprocess
import sys
import tempfile
import time

LINK = sys.argv[2]
SITE = LINK.split("#")[0]
MARKUP = "<img src=x onerror=alert(1)>"


class Browser:
    """Chromium, through the DevTools protocol on its descriptors 3 and 4."""

    def __init__(self, profile):
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-pipe", "--no-proxy-server",
                 "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
                 f"--user-data-dir={profile}"]
        script = 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
        self.process = subprocess.Popen(["sh", "-c", script, "-", *flags],
                                        stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self.unread, self.serial, self.session, self.complaints = b"", 0, {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ["Page", "Runtime", "Log", "Network"]:
            self.call(f"{domain}.enable")
        self.call("Emulation.setDeviceMetricsOverride", width=1500, height=860, deviceScaleFactor=1, mobile=False)

    def call(self, method, **params):
        self.serial += 1
        message = {"id": self.serial, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while True:
            while b"\0" not in self.unread:
                assert select.select([self.process.stdout], [], [], 60)[0], f"no answer to {method}"
                more = self.process.stdout.read(1 << 20)
                assert more, "the browser has gone"
                self.unread += more
            text, self.unread = self.unread.split(b"\0", 1)
            message = json.loads(text)
            if message.get("id") == self.serial:
                return message["result"]
            self.note(message.get("method"), message.get("params"))

    def note(self, event, about):
        is_outside = event == "Network.requestWillBeSent" and not about["request"]["url"].startswith(SITE)
        is_blocked = event == "Log.entryAdded" and about["entry"]["source"] == "security"
        if is_outside or is_blocked or event == "Runtime.exceptionThrown":
            self.complaints.append(about)

    def run(self, script):
        result = self.call("Runtime.evaluate", expression=script, returnByValue=True, userGesture=True)
        assert "exceptionDetails" not in result, (script, result)
        return result["result"].get("value")

    def until(self, condition):
        deadline = time.monotonic() + 60
        while not self.run(f"Boolean(document.body && ({condition}))"):
            assert time.monotonic() < deadline, (condition, self.run("document.body.innerText"), self.complaints)
            time.sleep(0.1)

    def shows(self, *texts):
        for text in texts:
            self.until(f"document.body.textContent.includes({json.dumps(text)})")

    def press(self, caption):
        found = f"[...document.querySelectorAll('button, a')].find((one) => one.textContent === {json.dumps(caption)})"
        self.until(found)
        self.run(f"{found}.click()")

    def fill(self, form="body", **fields):
        for name, value in fields.items():
            found = f"document.querySelector('{form} [name={name}]')"
            self.until(found)
            self.run(f"{found}.value = {json.dumps(value)}; {found}.dispatchEvent(new Event('input'))")

    def first_cells(self, *texts):
        """Waits until the first table begins with these."""
        cells = "[...document.querySelector('tbody').rows].map((row) => row.cells[0].textContent)"
        first = f"String({cells}.slice(0, {len(texts)}))"
        self.until(f"document.querySelector('tbody') && {first} === {json.dumps(','.join(texts))}")

    def apply(self, caption, *texts):
        self.press(caption)
        self.shows("This is not yet applied", *texts)
        self.press("Apply")
        self.shows("runs now")

    def picture(self, name):
        assert self.run("document.documentElement.scrollWidth <= innerWidth"), name
        if "SIGRELAY_PICTURES" in os.environ:
            with open(f"{os.environ['SIGRELAY_PICTURES']}/{name}.png", "wb") as file:
                file.write(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


def demo(page):
    page.call("Page.addScriptToEvaluateOnNewDocument", source="""
        confirm = () => true; beeps = 0;
        const start = OscillatorNode.prototype.start;
        OscillatorNode.prototype.start = function () { beeps += 1; start.call(this); };""")
    page.call("Page.navigate", url=LINK)
    page.shows("3 of 3", "hlr-2", "1 major", "rule no-location-queries")
    page.until("document.querySelectorAll('.wire.flowing').length === 4 && document.querySelector('.series.good')")
    time.sleep(float(os.environ.get("SIGRELAY_SECONDS", 0)))
    page.until("document.body.innerText.includes('Transit time')")
    page.picture("overview")

    page.press("Routes")
    page.shows("0-0-4", "allowed")
    page.fill(destination="99")
    page.press("Verify")
    page.shows("unknown-destination")
    page.picture("routes")

    page.press("Drops")
    page.until("document.querySelectorAll('section')[1].textContent.includes('screened')")
    page.shows("None on a linkset")
    page.picture("drops")
    page.press("trace")
    page.fill(count="3")
    page.press("Start")
    page.shows("Ended: 3 messages", "anyTimeInterrogation 0-0-1 → 0-0-2 · dropped: screened")
    page.fill(reason="", link="", count="12")
    page.press("Start")
    page.shows("Ended: 12 messages")
    page.run("document.querySelector('.rung').dispatchEvent(new Event('click'))")
    page.shows("Verdict", "opc")
    page.picture("trace")
    page.run("URL.createObjectURL = (blob) => { blob.arrayBuffer().then((all) => saved = [...new Uint8Array(all)]) }")
    page.run("HTMLAnchorElement.prototype.click = function () { if (!this.download) location = this.href }")
    page.press("Save as pcapng")
    page.until("window.saved")
    read = subprocess.run(["tshark", "-r", "-", "-Y", "mtp3"], input=bytes(page.run("saved")), capture_output=True)
    assert (read.returncode, len(read.stdout.splitlines())) == (0, 12), read

    page.press("Firewall")
    page.until("document.querySelector('tr[tabindex]')")
    page.run("document.querySelector('tr[tabindex]').click()")
    page.shows("no-location-queries", "sccp_type")
    page.picture("firewall")
    page.press("Explain it")
    page.shows("rule no-location-queries discards it")
    page.fill(hex="", called="99931234", operation="updateLocation")
    page.run("document.querySelector('form').requestSubmit()")
    page.shows("forwarded to hlr")
    page.picture("explain")

    page.press("History")
    page.shows("msus_received", "availability")
    page.picture("history")
    page.press("traffic")
    page.shows("0-0-1", "octets")
    page.press("accounting")
    page.shows("roaming", "sms")

    page.press("Configuration")
    page.shows("Version 1, which runs now")
    added = (f"[[threshold]]\nname = '{MARKUP}'\nmeasurement = 'sent'\nof = 'hlr-1'\n"
             "above = 1\nfor = '0s'\nseverity = 'x'\n")
    page.run(f"document.querySelector('textarea').value += {json.dumps(added)}")
    page.press("Check")
    page.shows("is not a value of `severity`")
    page.run("""area = document.querySelector('textarea'); area.value = area.value.replace("'x'", "'critical'")""")
    page.fill(comment=MARKUP, confirm_within="10m")
    page.press("Apply")
    page.shows("Version 2 runs now", "undoes itself in", "+above = 1", "1 critical")
    page.picture("configuration")
    page.press("Confirm")

    page.press("Alarms")
    page.shows(f"{MARKUP} hlr-1", "unconfirmed")
    page.until("beeps > 0 && !document.querySelector('main img')")
    page.picture("alarms")
    page.press("Acknowledge all")
    page.until("!document.querySelector('.ringing')")
    page.press("Configuration")
    page.until("document.querySelectorAll('tbody tr').length === 2")
    page.run("document.querySelector('tbody tr:last-child button:last-child').click()")
    page.shows("Version 3 runs now", "-above = 1")

    page.press("Users")
    page.shows("Command log", "config rollback")
    page.fill(name="wall", new_password="a wall's password")
    page.press("Add")
    page.shows('name="wall"')
    page.picture("users")
    page.press("Log out (guest)")
    page.shows("Log in")
    page.call("Page.navigate", url="about:blank")
    page.call("Page.navigate", url=LINK)
    page.shows("this link has been used")
    page.picture("login")
    page.fill(user="wall", password="a wall's password")
    page.press("Log in")
    page.shows("3 of 3")
    pages = page.run("[...document.querySelectorAll('nav a')].map((one) => one.textContent).join(' ')")
    assert pages == "Overview Alarms Links Linksets Routes Drops Firewall History Users", pages
    page.call("Network.emulateNetworkConditions", offline=True, latency=0, downloadThroughput=-1, uploadThroughput=-1)
    page.shows("This is out of date")
    assert not page.complaints, page.complaints


def large(page):
    """200 linksets that are down, the example's three with a link of `hlr` deactivated, and 100,000 translations."""
    page.call("Page.addScriptToEvaluateOnNewDocument", source="confirm = () => true;")
    page.call("Page.navigate", url=LINK)
    page.fill(user="administrator", password=sys.argv[3])
    page.press("Log in")
    page.until("document.querySelectorAll('.tiles a').length === 203 && document.querySelector('.tiles a.minor')")
    tiles = page.run("[...document.querySelectorAll('.tiles a')].map((one) => one.textContent)")
    assert tiles[:3] + tiles[-3:] == ["carrier-1", "carrier-2", "carrier-3", "hlr", "partner", "standby"], tiles
    page.picture("large-overview")
    page.press("hlr")
    page.shows("Linkset hlr", "degraded", "Routes through it")
    page.first_cells("hlr-2", "hlr-1")
    page.picture("large-linkset")
    page.press("hlr-2")
    page.shows("an operator orders Deactivate")

    page.press("Links")
    page.first_cells("carrier-1")
    page.picture("large-links")
    page.fill(search="carrier-77")
    page.first_cells("carrier-77")
    page.press("carrier-77")
    page.shows("we listen on 127.0.0.1:2905 for 127.0.0.2:4077")
    page.fill(remote="127.0.0.2:5077", description=MARKUP)
    page.apply("Show the difference", "Links restarted: carrier-77", '+remote = ["127.0.0.2:5077"]')
    page.until("document.querySelector('dl').textContent.includes('5077') && !document.querySelector('main img')")
    page.picture("large-link")

    page.press("Linksets")
    page.fill(name="new", adjacent="9-9-9", local="127.0.0.1:2905", remote="127.0.0.2:5000")
    page.press("Show the difference")
    page.shows("is not a point code")
    page.fill(adjacent="7-7-7")
    page.apply("Show the difference", "Links added: new-1")
    page.picture("large-linksets")
    page.fill(search="7-7-7")
    page.press("new")
    page.apply("Remove", "Links removed: new-1")

    page.press("Routes")
    page.fill("section:nth-child(2)", destination="5000", via="carrier-9")
    page.apply("Show the difference", '+via = "carrier-9"')
    page.picture("large-routes")
    page.press("2-113-0")
    page.shows("Routes to 2-113-0")
    page.fill(priority="7")
    page.apply("Show the difference", "+priority = 7")

    page.press("Translations")
    page.shows("The first 200")
    page.fill(search="809999912345")
    page.first_cells("8099999")
    page.run("document.querySelector('tr[tabindex]').click()")
    page.fill(point_code="0-0-4")
    page.apply("Show the difference", "-8099999,0-0-3", "+8099999,0-0-4")
    page.until("document.querySelector('tbody').textContent.includes('0-0-4')")
    page.picture("large-translations")

    page.press("Alarms")
    page.fill(search="link minor carrier-42")
    page.until("document.querySelector('tbody') && document.querySelector('tbody').rows.length === 1")
    page.picture("large-alarms")

    page.press("Configuration")
    page.shows("which runs now", "translation 8099999 to 0-0-4", "added route 5000 via carrier-9")
    page.run("area = document.querySelector('textarea'); area.value += '# Kept.'")
    page.run("area.dispatchEvent(new Event('input'))")
    page.press("Backups")
    page.press("Make a backup now")
    page.until("document.querySelector('tbody')")
    page.picture("large-backups")
    page.press("Configuration")
    page.shows("with edits that are not applied")
    lines = page.run("document.querySelector('textarea').value").split("\n")
    assert lines[-1] == "# Kept."
    assert page.run("document.querySelector('.editor pre').textContent").split()[-1] == str(len(lines))
    page.picture("large-configuration")
    assert not page.complaints, page.complaints


with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as directory:
    browser = Browser(directory)
    try:
        {"demo": demo, "large": large}[sys.argv[1]](browser)
    finally:
        browser.process.terminate()
        browser.process.wait()

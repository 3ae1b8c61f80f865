"""Reports in headless Chromium, driven through its DevTools pipe. Without one, they go unopened."""

import atexit
import base64
import functools
import json
import os
import select
import shutil
import subprocess
import tempfile
from pathlib import Path

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
FLAGS = [
    *("--headless", "--remote-debugging-pipe", "--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    "--host-resolver-rules=MAP * ~NOTFOUND",
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
# A laptop's screen, and what the margins leave of an A4 page.
WIDTHS = {"screen": 1366, "print": 680}
LEAST_PIXELS = 7.5
FAULTS = """(least => {
  const faults = [], page = document.documentElement;
  const heading = own => own.closest('section')?.querySelector('h2').textContent;
  if (page.scrollWidth > page.clientWidth) faults.push('the page is too wide');
  for (const own of document.querySelectorAll('.scroll, pre'))
    if (own.scrollWidth > own.clientWidth + 1) faults.push(`${heading(own)}: text is cut off`);
  for (const own of document.querySelectorAll('script, iframe, object, embed, link, b, i, svg'))
    faults.push(`a ${own.tagName} got in`);
  for (const image of document.images) {
    if (!image.naturalWidth) { faults.push(`${heading(image)}: a figure is broken`); continue; }
    const source = atob(image.src.split(',')[1]);
    const sizes = [...source.matchAll(/<text style="font[^"]*?([\\d.]+)px/g)];
    const scale = image.getBoundingClientRect().width / (0.75 * image.naturalWidth);
    if (sizes.some(size => size[1] * scale < least))
      faults.push(`${heading(image)}: a figure's text is too small`);
  }
  return faults;
})"""


class Browser:
    def __init__(self):
        self.profile, self.count, self.unread, self.events = tempfile.mkdtemp(), 0, b"", []
        # Chromium takes commands on descriptor 3, and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >&2 </dev/null', "sh", CHROMIUM, *FLAGS]
        self.process = subprocess.Popen(
            [*command, f"--user-data-dir={self.profile}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
        )
        atexit.register(self.close)
        self.session = {}
        target = self.ask("Target.createTarget", url="about:blank")
        self.session = self.ask("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Network", "Log"):
            self.ask(f"{domain}.enable")

    def close(self):
        self.process.terminate()
        self.process.communicate()
        shutil.rmtree(self.profile, ignore_errors=True)

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium is silent"
            self.unread += (more := self.process.stdout.read(2**20))
            assert more, "Chromium has ended"
        message, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def ask(self, method, **params):
        self.count += 1
        message = {"id": self.count, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while (reply := self.receive()).get("id") != self.count:
            pass
        assert "error" not in reply, reply
        return reply["result"]

    def heard(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, path):
        self.events.clear()
        self.ask("Page.navigate", url=Path(path).absolute().as_uri())
        while not self.heard("Page.loadEventFired"):
            self.receive()

    def show(self, medium):
        self.ask("Emulation.setEmulatedMedia", media=medium)
        size = {"width": WIDTHS[medium], "height": 768, "deviceScaleFactor": 1, "mobile": False}
        self.ask("Emulation.setDeviceMetricsOverride", **size)

    def value(self, script):
        return self.ask("Runtime.evaluate", expression=script, returnByValue=True)["result"][
            "value"
        ]

    def pdf(self):
        return base64.b64decode(self.ask("Page.printToPDF", preferCSSPageSize=True)["data"])

    def faults(self, path):
        """What is cut off, too small or broken, on a laptop or in print; and any request."""
        self.open(path)
        found = []
        for medium in WIDTHS:
            self.show(medium)
            found += [f"{medium}: {text}" for text in self.value(f"{FAULTS}({LEAST_PIXELS})")]
        asked = [own["request"]["url"] for own in self.heard("Network.requestWillBeSent")]
        found += [f"it asks for {url}" for url in asked[1:] if not url.startswith("data:")]
        return found + [own["entry"]["text"] for own in self.heard("Log.entryAdded")]


browser = functools.cache(Browser)


def opened(path):
    """The source of a report, once a browser has found no fault with it."""
    if CHROMIUM is not None:
        faults = browser().faults(path)
        assert not faults, faults
    return Path(path).read_text("utf-8")

"""Drive headless Chromium through its DevTools protocol, over a pair of pipes."""

import base64
import json
import os
import select
import shutil
import subprocess
from contextlib import contextmanager

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
LAPTOP = {"width": 1280, "height": 800, "mobile": False}
PHONE = {"width": 390, "height": 800, "mobile": True}
PATIENCE = 120  # s
FLAGS = "--headless", "--remote-debugging-pipe", "--disable-background-networking", "--disable-gpu", "--no-first-run"
SETTLED = """(async () => {
  const frame = () => new Promise(requestAnimationFrame);
  const isWaiting = (image) => JSON.parse(image.dataset.tiles).length > 1 && !image.previousElementSibling;
  for (let tries = 0; tries < 600; tries++, await frame())
    if (!document.querySelector(".stage > canvas:not([data-view])")
        && ![...document.querySelectorAll("[data-tiles]")].some(isWaiting)) return await frame(), await frame(), true;
})()"""


class Browser:
    def __init__(self, commands, answers):
        self.commands, self.answers = commands, answers
        self.received, self.events, self.count, self.session = b"", [], 0, {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in "Page", "Runtime", "Log", "Network":
            self.call(f"{domain}.enable")

    def receive(self):
        while b"\0" not in self.received:
            assert select.select([self.answers], [], [], PATIENCE)[0], "Chromium does not answer"
            more = os.read(self.answers, 1 << 20)
            assert more, "Chromium has ended"
            self.received += more
        text, _, self.received = self.received.partition(b"\0")
        message = json.loads(text)
        if "method" in message:
            self.events.append(message)
        return message

    def call(self, method, **parameters):
        self.count += 1
        command = {"id": self.count, "method": method, "params": parameters, **self.session}
        os.write(self.commands, json.dumps(command).encode() + b"\0")
        while (answer := self.receive()).get("id") != self.count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, awaitPromise=True, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def settle(self):
        assert self.value(SETTLED), self.faults()

    def open(self, path, screen=LAPTOP):
        self.call("Emulation.setDeviceMetricsOverride", deviceScaleFactor=1, **screen)
        self.call("Emulation.setTouchEmulationEnabled", enabled=screen["mobile"])
        self.events.clear()
        self.address = path.absolute().as_uri()
        self.call("Page.navigate", url=self.address)
        while not self.happened("Page.loadEventFired"):
            self.receive()
        self.settle()

    def happened(self, *methods):
        return [event["params"] for event in self.events if event["method"] in methods]

    def faults(self):
        """What the console has shown since the page was opened, and whatever else the page has asked for."""
        addresses = [event["request"]["url"] for event in self.happened("Network.requestWillBeSent")]
        requests = [address for address in addresses if address != self.address and not address.startswith("data:")]
        return requests + self.happened("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded")

    def box(self, selector):
        """Bring an element into view, and return its left, top, width and height."""
        element = f"document.querySelector({json.dumps(selector)})"
        self.value(f"{element}.scrollIntoView({{block: 'nearest'}})")
        box = self.value(f"{element}.getBoundingClientRect().toJSON()")
        return box["x"], box["y"], box["width"], box["height"]

    def mouse(self, kind, x, y, **more):
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", x=x, y=y, **more)
        self.settle()

    def click(self, selector):
        left, top, width, height = self.box(selector)
        for kind in "Pressed", "Released":
            self.mouse(kind, left + width / 2, top + height / 2, button="left", clickCount=1)

    def touch(self, kind, *places):
        points = [{"x": x, "y": y, "id": finger} for finger, (x, y) in enumerate(places)]
        self.call("Input.dispatchTouchEvent", type=f"touch{kind}", touchPoints=points)
        self.settle()

    def screenshot(self, **more):
        return base64.b64decode(self.call("Page.captureScreenshot", **more)["data"])


@contextmanager
def browser(profile):
    (its_input, commands), (answers, its_output) = os.pipe(), os.pipe()
    flags = [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    # Chromium takes its commands on descriptor 3, and answers on 4.
    launch = ["sh", "-c", 'exec "$@" 3<&0 4>&1 0</dev/null 1>&2', "sh", CHROMIUM, *flags]
    with subprocess.Popen(launch, stdin=its_input, stdout=its_output, stderr=subprocess.DEVNULL) as process:
        os.close(its_input)
        os.close(its_output)
        try:
            yield Browser(commands, answers)
        finally:
            process.terminate()
            os.close(commands)
            os.close(answers)

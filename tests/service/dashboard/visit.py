"""One page of the dashboard in a browser, with a record of all that it asked for and complained of."""

import csv
import json
import re
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.patience import STEP_SECONDS, pauses
from tests.support.programs import program

_DROP = """([name, text]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([text], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""
# How many pixels have the theme's colour of that name.
_INK = """(canvas, name) => {
  const wanted = parseInt(getComputedStyle(canvas).getPropertyValue(`--${name}`).trim().slice(1), 16);
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const near = (at, shift) => Math.abs(data[at] - ((wanted >> shift) & 255)) < 12;
  let count = 0;
  for (let at = 0; at < data.length; at += 4) {
    count += data[at + 3] > 200 && near(at, 16) && near(at + 1, 8) && near(at + 2, 0);
  }
  return count;
}"""
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]

expect.set_options(timeout=1000 * STEP_SECONDS)


@contextmanager
def chromium():
    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_QUIET)


class Visit:
    def __init__(self, browser, url, route, width=1300, height=1400, **options):
        self.page = browser.new_context(viewport={"width": width, "height": height}, **options).new_page()
        self.page.set_default_timeout(1000 * STEP_SECONDS)
        self._base = f"{url}/"
        self._addresses, self._complaints, self._expected = [], [], []
        self.page.on("request", lambda request: self._addresses.append(request.url))
        self.page.on("websocket", lambda socket: self._addresses.append("http" + socket.url[2:]))
        self.page.on("pageerror", lambda error: self._complaints.append(error.stack))
        self.page.on("console", self._on_console)
        self.page.goto(self._base + route)

    def expect_complaint(self, pattern):
        """The browser itself logs each refused or failed request."""
        self._expected.append(pattern)

    def check(self):
        unexpected = [
            text for text in self._complaints if not any(re.search(p, text) for p in self._expected)
        ]
        assert not unexpected, unexpected
        assert [url for url in self._addresses if not url.startswith((self._base, "data:"))] == []
        assert [url for url in self._addresses if "tl_" in url and url.startswith("http")] == []

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def card(self, title):
        return self.page.get_by_role("region", name=title, exact=True)

    def plot(self, name):
        return self.page.locator(".signal", has=self.page.get_by_role("heading", name=name, exact=True))

    def dialog(self, title):
        return self.page.get_by_role("dialog", name=title)

    def sign_in(self, token):
        expect(self.page.get_by_label("Token")).to_be_focused()
        self.page.keyboard.insert_text(token)
        self.page.keyboard.press("Enter")

    def download(self, button):
        """The file that this button saves, and its rows."""
        with self.page.expect_download() as saving:
            self.button(button).click()
        path = saving.value.path()
        return path, list(csv.DictReader(path.read_text().splitlines()))

    def drop(self, name, document):
        expect(self.button("Register plant")).to_be_visible()
        self.page.evaluate(_DROP, [name, document if isinstance(document, str) else json.dumps(document)])

    def until(self, condition):
        waits = pauses()
        while not condition():
            self.page.wait_for_timeout(1000 * next(waits))

    def expect_ink(self, where, *colours, pixels=100):
        canvas = where.locator(".chart canvas")
        where.scroll_into_view_if_needed()
        self.until(lambda: all(canvas.evaluate(_INK, name) >= pixels for name in colours))

    def picture(self, where):
        return where.locator(".chart canvas").evaluate("canvas => canvas.toDataURL()")

    def expect_reading(self, name, trace, value, std):
        """The readout gives this value and twice this deviation, each to its last digit."""
        readout = self.plot(name).locator(f".readout.{trace}")

        def agrees():
            shown = readout.text_content().split(" ± ")
            half_digit = 0.51 * 10 ** -len(shown[0].partition(".")[2])
            return len(shown) == 2 and all(
                abs(float(text) - wanted) <= half_digit
                for text, wanted in zip(shown, (value, 2 * std), strict=True)
            )

        self.until(agrees)

    def expect_latest(self, server, plant_id, name, index=0):
        """The plot of this state has caught up with the service."""
        for topic, trace in (("estimate", "live"), ("settled", "settled")):
            after = max(server.status(plant_id)["settled_seq"] - 1, -1)
            record = server.history(plant_id, topic, after=after, std=True)[-1]
            self.expect_reading(name, trace, record["x"][index], record["x_std"][index])

    def _on_console(self, message):
        if message.type in ("error", "warning") and "willReadFrequently" not in message.text:  # _INK's doing.
            self._complaints.append(f"{message.text} {message.location['url']}")

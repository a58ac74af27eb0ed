"""Opens a map's page in Chromium, for the tests and for the README's picture."""

import os
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.support.wait import WebDriverWait

from dsdvd.lab.namespaces import find_program

DESKTOP, PHONE = (1280, 800), (390, 760)
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--disable-dev-shm-usage"),
    *("--no-first-run", "--disable-background-networking", "--disable-component-update"),
    *("--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"),
)
CHOSEN = "(cy.$('.chosen').id() ?? '')"
WHERE = """
const points = [...arguments].map((name) => {
  const at = mesh.nodes.findIndex((node) => [node.name, node.address].includes(name));
  if (at < 0) throw new Error(`no node is called ${name}`);
  return cy.$id(`n${at}`).renderedPosition();
});
const frame = cy.container().getBoundingClientRect();
const mean = (axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length;
return [Math.round(frame.left + mean("x")), Math.round(frame.top + mean("y"))];
"""


class Browser(webdriver.Chrome):
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = find_program("chromium")
        for flag in (*FLAGS, *(["--no-sandbox"] if os.geteuid() == 0 else [])):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        # Given a driver, Selenium does not try to download one.
        super().__init__(options, webdriver.ChromeService(find_program("chromedriver")))

    def show(self, html_path, size=DESKTOP, scale=1):
        self.resize(size, scale)
        self.prefer("light")
        self.get(Path(html_path).resolve().as_uri())
        self.until("document.body.dataset.drawn")

    def resize(self, size, scale=1):
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": scale}
        mobile = sorted(size) == sorted(PHONE)
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", {**metrics, "mobile": mobile})

    def prefer(self, scheme):
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def until(self, condition):
        WebDriverWait(self, 30, 0.05).until(
            lambda _: self.execute_script(f"return {condition}"), condition
        )

    def click_on(self, *names, pointer="mouse"):
        """Presses where the node with that name or address is drawn, or midway between two."""
        x, y = self.execute_script(WHERE, *names)
        before = self.execute_script(f"return {CHOSEN}")
        if pointer == "touch":
            for kind, points in (("touchStart", [{"x": x, "y": y}]), ("touchEnd", [])):
                event = {"type": kind, "touchPoints": points}
                self.execute_cdp_cmd("Input.dispatchTouchEvent", event)
        else:
            actions = ActionBuilder(self, duration=0)
            actions.pointer_action.move_to_location(x, y).click()
            actions.perform()
        self.until(f"{CHOSEN} !== '{before}'")


def screenshot(html_path, png_path, click=None, *, size=DESKTOP, scale=1):
    """`click` is the name or address of a node whose details to show."""
    with Browser() as browser:
        browser.show(html_path, size, scale)
        if click:
            browser.click_on(click)
        browser.execute_async_script(
            "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"
        )
        Path(png_path).write_bytes(browser.get_screenshot_as_png())

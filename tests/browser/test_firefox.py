"""Signing in, brewing and signing out in Firefox, through geckodriver's WebDriver API."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import httpx
import pytest

from teapot_loadtest.signin import DEMO_PASSWORD
from tests.support import free_port, wait_until
from tests.support.programs import needed, running

# Firefox calls none of its maker's services. In case one is missing here, all but localhost goes to a closed port.
QUIET = {
    "app.normandy.enabled": False,
    "app.update.auto": False,
    "app.update.disabledForTesting": True,
    "browser.region.update.enabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "extensions.update.enabled": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "toolkit.telemetry.enabled": False,
    "toolkit.telemetry.unified": False,
}


class Firefox:
    def __init__(self, http):
        self._http = http

    def send(self, path, **body):
        return self._http.post(path, json=body).raise_for_status().json()["value"]

    def on(self, xpath, command, **body):
        """Waits until the element is there, also across redirects."""

        def attempt():
            [element] = self.send("element", using="xpath", value=xpath).values()
            return not command or self.send(f"element/{element}/{command}", **body) is None

        wait_until(attempt, interval=0.1, ignoring=httpx.HTTPStatusError)

    def see(self, xpath):
        self.on(xpath, None)

    def press(self, name):
        self.on(f"//button[normalize-space()='{name}']", "click")


@contextmanager
def session(http, binary):
    nowhere = f"127.0.0.1:{free_port()}"
    wanted = {
        "moz:firefoxOptions": {"binary": binary, "args": ["-headless"], "prefs": QUIET},
        "proxy": {"proxyType": "manual", "httpProxy": nowhere, "sslProxy": nowhere, "noProxy": ["localhost"]},
    }
    reply = http.post("session", json={"capabilities": {"alwaysMatch": wanted}})
    assert reply.is_success, reply.text
    http.base_url = address = http.base_url.join(f"session/{reply.json()['value']['sessionId']}")
    try:
        yield Firefox(http)
    finally:
        http.delete(address)


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    binary = needed(shutil.which("firefox-esr") or shutil.which("firefox"), "Firefox")
    driver, port = needed(shutil.which("geckodriver"), "geckodriver"), free_port()
    home = os.environ | {"HOME": str(tmp_path_factory.mktemp("firefox"))}
    command = [driver, "--host", "127.0.0.1", "--port", port, "--websocket-port", port + 1]
    with (
        running(command, env=home, stdout=subprocess.DEVNULL),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False) as http,
    ):
        wait_until(lambda: http.get("status").is_success, ignoring=httpx.TransportError)
        with session(http, binary) as browser:
            yield browser


@pytest.mark.parametrize("stack", [pytest.param("client", marks=pytest.mark.release), "resource-server"])
def test_sign_in_brew_and_sign_out(firefox, system, stack):
    firefox.send("url", url=f"{system.url(stack)}/teas/sencha")
    firefox.press("Sign in")
    firefox.on("//input[@id='username']", "value", text="user")
    firefox.on("//input[@id='password']", "value", text=DEMO_PASSWORD)
    firefox.on("//*[@id='kc-login']", "click")
    firefox.see("//h2[.='In the tin']")

    firefox.send("refresh")
    firefox.press("With milk")
    firefox.see("//*[@aria-label='Outcome']//*[contains(@class, 'good')][contains(., 'sencha')]")
    firefox.see("//*[@aria-label='Checked by milk']")

    firefox.press("Sign out")
    firefox.see("//p[contains(., 'here and at the identity provider')]")
    firefox.press("Sign in")
    firefox.see("//input[@id='password']")

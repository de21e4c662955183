"""Devices as processes, in the three variants."""

import json
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest

from tests.support import run
from tests.support.kitchen import problem
from tests.support.smart_home import Camera, make, named, new_name

FOLDER = Path(__file__).parents[1]
VENT = FOLDER / "vent.json"


@pytest.fixture
def start_device(example, system):
    with ExitStack() as stack:

        def start(who, variant, file=VENT, path=None):
            address = str(who.owner.base_url.join(path or make(who.owner, "/devices", deviceId=new_name())))
            options = [str(file), "--variant", variant, "--device", address, "--issuer", system.issuer]
            process = example("demo").running("smart_home.device", *options, SMART_HOME_TOKEN=who.tokens["owner"])
            return stack.enter_context(process).url

        yield start


def show(token, method, url, source="127.0.0.1", **options):
    with httpx.Client(transport=httpx.HTTPTransport(local_address=source), trust_env=False) as http:
        return http.request(method, url, headers={"Authorization": f"Bearer {token}"}, **options)


def altered(token):
    """One for each of its parts."""
    parts = token.split(".")
    for at, part in enumerate(parts):
        yield ".".join([*parts[:at], ("B" if part.startswith("A") else "A") + part[1:], *parts[at + 1 :]])


@pytest.mark.parametrize("variant", ["jwt", "jwe"])
def test_a_token_opens_one_device_address_and_method_for_one_caller(example, people, hub, start_device, variant):
    who, ask = people(hub), example("client").ask_for_token
    vent, other = start_device(who, variant), start_device(who, variant)
    position = f"{vent}/position"
    challenge = httpx.get(position).headers["www-authenticate"]
    assert challenge == f'Bearer resource_metadata="{vent}/.well-known/oauth-protected-resource"'
    for client, method, location in ((who.stranger, "PUT", position), (who.rescue, "DELETE", position)):
        assert problem(ask(client, method, location)) == (403, "access_denied")
    assert problem(ask(who.rescue, "PUT", f"{vent}/x/../position")) == (403, "access_denied")

    token = ask(who.rescue, "PUT", position).json()["access_token"]
    assert show(token, "PUT", position, content="open").json() == {"value": "open"}
    assert problem(show(token, "GET", position)) == (403, "insufficient_scope")
    assert problem(show(token, "PUT", f"{vent}/other")) == (403, "insufficient_scope")
    assert problem(show(token, "PUT", f"{other}/position")) == (401, "invalid_token")
    if sys.platform == "linux":  # others have only one loopback address
        assert problem(show(token, "PUT", position, source="127.0.0.2")) == (401, "invalid_token")
    for bad in (*altered(token), who.tokens["rescue"], "x", "W10.e30.", "W10....", "MQ.e30.AA", "e30.e30.", "." * 9000):
        assert problem(show(bad, "PUT", position)) == (401, "invalid_token")

    # A stranger's device that claims this one's address has another key and issuer.
    sent = json.loads(VENT.read_text()) | {"url": vent, "variant": variant}
    twin = make(who.stranger, "/devices", deviceId=new_name())
    who.stranger.put(f"{twin}/configuration", json=sent).raise_for_status()
    details = json.dumps([{"type": "device_access", "locations": [position], "actions": ["PUT"]}])
    form = {"grant_type": "client_credentials", "authorization_details": details}
    forged = who.rescue.post(f"{twin}/token", data=form).json()["access_token"]
    assert problem(show(forged, "PUT", position)) == (401, "invalid_token")
    assert problem(who.rescue.put(f"{twin}/configuration", json=sent)) == (403, "access_denied")
    for wrong in ({}, form | {"authorization_details": "[{}]"}):
        assert problem(who.rescue.post(f"{twin}/token", data=wrong))[0] == 400


@pytest.mark.parametrize("variant", ["jwt", "jwe"])
def test_a_token_ends_with_the_window_that_granted_it(example, people, hub, start_device, tmp_path, variant):
    who, ask = people(hub), example("client").ask_for_token
    camera, sent = Camera(who.owner), json.loads(VENT.read_text())
    sent["policies"][0] |= {"situation": camera.situation, "condition": named("privileged")}
    (file := tmp_path / "camera.json").write_text(json.dumps(sent), encoding="utf-16")
    position = f"{start_device(who, variant, file, camera.path)}/position"
    assert ask(who.rescue, "GET", position).status_code == 403

    camera.report(True)
    assert ask(who.rescue, "GET", position).json()["expires_in"] == 5
    opened = camera.state()["time"]
    camera.set_interval(interval := int(time.time() * 1000) - opened + 2000)
    token = ask(who.rescue, "GET", position).json()["access_token"]
    assert show(token, "GET", position).status_code == 200
    time.sleep(max(0, (opened + interval) / 1000 - time.time()))
    assert show(token, "GET", position).json()["detail"] == "The token has expired."


@pytest.mark.slow
def test_no_variant_needs_the_hub_for_a_request(example, people, start_hub, start_device):
    with start_hub(f"smart-home-{new_name()}") as hub:
        who = people(hub.url)
        urls = {variant: f"{start_device(who, variant)}/position" for variant in ("engine", "jwt", "jwe")}
        asked = {
            variant: example("client").ask_for_token(who.rescue, "GET", urls[variant]) for variant in ("jwt", "jwe")
        }
    tokens = {variant: reply.json()["access_token"] for variant, reply in asked.items()}
    tokens["engine"] = who.tokens["rescue"]
    assert [show(tokens[variant], "GET", url).status_code for variant, url in urls.items()] == [200] * 3


def test_a_device_with_the_engine_decides_for_itself(people, hub, start_device):
    who = people(hub)
    position, token = f"{start_device(who, 'engine')}/position", who.tokens["rescue"]
    assert show(token, "PUT", position, content="shut").json() == {"value": "shut"}
    assert show(who.tokens["stranger"], "GET", position).status_code == 403
    assert show(token, "DELETE", position).status_code == show(token, "GET", f"{position}/x").status_code == 403
    assert {show(bad, "GET", position).status_code for bad in altered(token)} == {401}


@pytest.mark.slow
@pytest.mark.release
def test_the_story_and_the_measurement(system, hub, monkeypatch):
    monkeypatch.setenv("TEAPOT_DATA_DIR", str(system.folder.path))
    story = run(sys.executable, "-m", "smart_home.story", "--port", httpx.URL(hub).port, cwd=FOLDER)
    seen = [[word for word in line.split() if word.isdigit()] for line in story.splitlines() if line.startswith(" ")]
    assert seen == [["403", "403", "401"], ["200", "200", "200"], ["403", "403", "401"]]
    tables = run(sys.executable, "-m", "smart_home.measure", "--turns", 5, cwd=FOLDER)
    assert tables.count(" µs |") == 8

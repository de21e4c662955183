"""Who did what, in the log of a real process."""

import json
import signal
import subprocess
import sys

import pytest
import tomlkit

from gateway.tests.providers.driving import client_settings, sign_in, start_sign_in
from gateway.tests.providers.mock import MockProvider
from gateway.tests.support.processes import Gateway
from teapot_runtime.log_writer import MAX_WAITING_LINES
from tests.support import wait_until

HOSTILE = 'eve", "event": "sign_in"}\n\u2028<b>%s{0}'


def entries(gateway, **wanted):
    whole_lines = gateway.log.read_text().split("\n")[:-1]
    return [entry for entry in map(json.loads, whole_lines) if entry.items() >= wanted.items()]


def logged(gateway, **wanted):
    [entry] = wait_until(lambda: entries(gateway, **wanted))
    return entry


def test_a_users_sign_in_refusal_and_sign_out_at_keycloak(site):
    login = site.sign_in()
    subject = site.first.get("/auth/me", headers=login).json()["subject"]
    site.first.get("/admin/x", headers=login | {"X-Request-Id": "audit-refused"})
    site.first.post("/auth/logout", headers=login | {"X-Request-Id": "audit-out"})

    refused = logged(site.first, request_id="audit-refused", event="refused")
    assert refused.items() >= {"subject": subject, "route": "/admin", "code": "missing_role", "status": 403}.items()
    assert logged(site.first, request_id="audit-out", event="sign_out")["subject"] == subject
    assert entries(site.first, event="sign_in")[-1].items() >= {"subject": subject, "client": "127.0.0.1"}.items()
    assert entries(site.first, event="session_ended", subject=subject, cause="sign_out")


@pytest.mark.parametrize(
    ("path", "headers", "route"),
    [("/admin/x", {}, "/admin"), ("/auth/me", {}, "own"), ("/auth/verify", {"X-Forwarded-Uri": "/admin/x"}, "/admin")],
)
def test_a_refusal_is_one_line_wherever_it_happens(proxy, path, headers, route):
    request_id = proxy.get(path, headers=headers).headers["x-request-id"]
    entry = logged(proxy, request_id=request_id)
    assert entry.items() >= {"event": "refused", "subject": None, "route": route, "code": "missing_token"}.items()


def test_a_subject_stays_text(proxy, token_of):
    request_id = proxy.get("/admin", headers=token_of(sub=HOSTILE)).headers["x-request-id"]
    assert logged(proxy, request_id=request_id).items() >= {"event": "refused", "subject": HOSTILE}.items()


def test_one_setting_says_where_users_are_named_and_a_reload_changes_it(folder, upstream, routes):
    def visit(**changes):
        """The subject in each kind of line."""
        (folder / f"{gateway.port}.toml").write_text(tomlkit.dumps(gateway.settings | changes))
        gateway.log.write_text("")
        gateway.process.send_signal(signal.SIGHUP)
        logged(gateway, message="The settings were reloaded")
        callback, cookie = start_sign_in(gateway)
        gateway.get(callback.copy_set_param("error", "access_denied"), headers=cookie)
        login = sign_in(gateway)
        gateway.get("/x", headers=login)
        gateway.post("/auth/logout", headers=sign_in(gateway))
        gateway.get("/admin", headers=login)
        refused = logged(gateway, route="/admin")
        assert logged(gateway, event="sign_in_failed").items() >= {"subject": None, "code": "login_cancelled"}.items()
        events = [entries(gateway, event=event)[0] for event in ("sign_in", "sign_out", "session_ended")]
        return {entry["subject"] for entry in [*events, refused]}, [
            e.get("subject") for e in entries(gateway, path="/x")
        ]

    with (
        MockProvider() as provider,
        Gateway(folder, client_settings(folder, provider, upstream, routes=routes)) as gateway,
    ):
        subject = gateway.get("/auth/me", headers=sign_in(gateway)).json()["subject"]
        assert visit() == ({subject}, [None])
        assert visit(log_subjects="requests") == ({subject}, [subject])
        assert visit(log_requests=False) == ({subject}, [])
        assert visit(log_subjects="off", log_level="debug") == ({None}, [None])
        assert json.dumps(subject) not in gateway.log.read_text()


FLOOD = f"""
import sys
from teapot_gateway._audit import audit
from teapot_gateway.call import Call, Site
from teapot_gateway.metrics import Metrics
from teapot_gateway.request_log import record
from teapot_gateway.settings import Settings
from teapot_runtime import logs

logs.configure("gateway")
call = Call({{"client": None, "headers": [], "path": "/"}}, Site(Settings(mode="none", public_url="http://localhost")))
call.refusal, metrics = "missing_token", Metrics()
for _ in range({3 * MAX_WAITING_LINES}):
    record(call, "/", metrics, True)
audit("sign_in_failed", "first")
for _ in range({MAX_WAITING_LINES // 2}):
    audit("sign_in_failed", None)
audit("sign_in", "second")
print(logs.dropped_lines(), flush=True)
sys.stdin.read()
"""


def test_floods_push_no_other_event_out_while_the_logs_reader_is_blocked():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", FLOOD], text=True, **pipes) as process:
        assert int(process.stdout.readline()) > MAX_WAITING_LINES
        lines = process.communicate(timeout=60)[1].splitlines()
    assert [entry["subject"] for entry in map(json.loads, lines) if entry.get("subject")] == ["first", "second"]

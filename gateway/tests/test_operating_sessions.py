"""A change of the session key, and `teapot-gateway sessions`, as docs/sessions.md has them: two replicas under load."""

import json
import signal
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import cycle, product

import httpx
import pytest
import tomlkit

from gateway.tests.providers.driving import client_settings, cookies_of, sign_in, start_sign_in, status
from gateway.tests.providers.mock import MockProvider
from gateway.tests.support.processes import Gateway, port, secret_file
from gateway.tests.support.stores import Store
from teapot_gateway import Settings, SettingsError, build
from teapot_runtime.valkey_users import RULES
from tests.support import wait_until


class Fleet:
    def __init__(self, stack, folder, upstream):
        self.folder, self.provider = folder, stack.enter_context(MockProvider())
        store = stack.enter_context(Store(folder))
        # The demo's own user of the store, so that the commands are shown to need no more than a gateway has.
        url = store.user("gateway", f"+ping +time +client|setinfo {' '.join(RULES['gateway'])}")
        first = port()
        self.settings = client_settings(folder, self.provider, upstream, valkey={"url": url}, log_requests=False)
        self.settings["public_url"] = f"http://localhost:{first}"
        started = [Gateway(folder, self.settings, number) for number in (first, port())]
        self.replicas = [stack.enter_context(replica) for replica in started]

    def file_of(self, replica):
        return self.folder / f"{replica.port}.toml"

    def sign_in(self, subject, replica=0, **claims):
        self.provider.id_claims = {"sub": subject} | claims
        callback, cookie = start_sign_in(self.replicas[replica])
        other = self.replicas[1 - replica]
        reply = other.get(callback.copy_with(port=other.port), headers=cookie)
        assert reply.status_code == 303, reply.text
        return cookies_of(reply)

    def statuses(self, session):
        return [status(replica, session) for replica in self.replicas]

    def reload(self, replica, **login):
        done = replica.log.read_text().count("Serving http")
        self.file_of(replica).write_text(tomlkit.dumps(replica.settings | {"login": login}))
        replica.process.send_signal(signal.SIGHUP)
        wait_until(lambda: replica.log.read_text().count("Serving http") > done)

    @contextmanager
    def load(self, sessions):
        """Calls both replicas with these sessions for as long as the block lasts. Every call must be served."""
        stop = threading.Event()

        def call():
            seen = Counter()
            for session, replica in cycle(product(sessions, self.replicas)):
                seen[status(replica, session)] += 1
                if stop.is_set() and seen.total() >= 2 * len(sessions):
                    break
            return seen

        with ThreadPoolExecutor(2) as pool:
            callers = [pool.submit(call) for _ in range(2)]
            try:
                yield
            finally:
                stop.set()
        assert [list(caller.result()) for caller in callers] == [[200], [200]]


def command(file, *words):
    words = [sys.executable, "-m", "teapot_gateway", "sessions", *words, "--config", file]
    return subprocess.run(words, capture_output=True, text=True, check=False, timeout=60)


@pytest.fixture
def fleet(tmp_path, upstream):
    with ExitStack() as stack:
        yield Fleet(stack, tmp_path, upstream)


@pytest.mark.slow
def test_a_rolling_change_of_the_key_signs_nobody_out(fleet, tmp_path):
    old, new = fleet.settings["login"]["key_file"], secret_file(tmp_path, "new.key")
    provider, (first, second) = fleet.provider, fleet.replicas
    unused = fleet.sign_in("ada")
    provider.response = {"expires_in": 2}  # Refreshes go on throughout, and each seals its session anew.
    sessions = [fleet.sign_in("ada", number % 2) for number in range(6)]

    def roll(key_file, *other_key_files):
        for replica in fleet.replicas:
            callback, cookie = start_sign_in(replica)
            fleet.reload(replica, key_file=key_file, other_key_files=other_key_files)
            if other_key_files:  # a sign-in from before the step
                assert first.get(callback, headers=cookie).status_code == 303
            for writer, reader in ((first, second), (second, first)):
                session = fleet.sign_in("ada", fleet.replicas.index(writer))
                assert fleet.statuses(session) == [200, 200]
                ticket = writer.post("/auth/logout", headers=session | {"Accept": "application/json"}).json()
                assert "id_token_hint" in reader.get(ticket["redirect"]).headers["location"]

    def unreadable():
        file = tmp_path / "only-new.toml"
        file.write_text(tomlkit.dumps(fleet.settings | {"login": {"key_file": new}}))
        return command(file, "list").stderr

    with fleet.load(sessions):
        roll(old, new)
        roll(new, old)
        assert fleet.statuses(unused) == [200, 200]
        # Only `unused` and the two sign-ins of the first step, which nobody uses, keep the old key.
        wait_until(lambda: unreadable().startswith("3 more cannot be read"), timeout=60)
        roll(new)
    assert fleet.statuses(unused) == [401, 401]


@pytest.mark.slow
def test_ending_one_subjects_sessions_signs_nobody_else_out(fleet):
    name, file = "Eve\x1b[2J\r\n\u202e\x9b\ud800 é", fleet.file_of(fleet.replicas[0])
    theirs = [fleet.sign_in("eve", number, preferred_username=name) for number in (0, 1)]
    others = [fleet.sign_in(subject) for subject in ("ada", "Eve", "eve ", "ev*")]
    assert [fleet.statuses(session) for session in theirs] == [[200, 200]] * 2

    with fleet.load(others):
        listed = command(file, "list").stdout.splitlines()
        assert (len(listed), all(map(str.isprintable, listed))) == (7, True)
        assert sum(r"Eve\x1b[2J\r\n\u202e\x9b\ud800" in line for line in listed) == 2
        rows = [json.loads(line) for line in command(file, "list", "eve", "--json").stdout.splitlines()]
        assert [(row["subject"], row["name"]) for row in rows] == [("eve", name)] * 2

        ended = command(file, "end", "eve")
        assert (ended.returncode, ended.stdout) == (0, "Ended 2 sessions of eve.\n")
        events = [json.loads(line) for line in ended.stderr.splitlines()]
        assert [(each["event"], each["subject"], each["cause"]) for each in events] == [
            ("session_ended", "eve", "operator")
        ] * 2
        wait_until(lambda: [fleet.statuses(session) for session in theirs] == [[401, 401]] * 2, timeout=10)

    assert fleet.replicas[1].get("/x", headers=theirs[0]).json()["reason"] == "operator"
    again = command(file, "end", "--subject", "eve")
    assert (again.returncode, "eve has no session" in again.stderr) == (1, True)
    metrics = httpx.get(f"http://127.0.0.1:{fleet.replicas[1].metrics_port}/metrics", trust_env=False).text
    assert "teapot_gateway_sessions 4.0" in metrics
    assert fleet.statuses(sign_in(fleet.replicas[0])) == [200, 200]


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(
    ("words", "store", "message"),
    [
        (["list"], False, "without [valkey]"),
        (["end", "ada"], True, "The session store is unavailable"),
        (["end"], True, "SUBJECT --subject is required"),
    ],
)
def test_a_command_that_cannot_work_says_why(tmp_path, issuer, upstream, words, store, message):
    settings = client_settings(tmp_path, issuer, upstream, public_url="http://localhost:8080")
    settings |= {"valkey": {"url": f"valkey://127.0.0.1:{port()}"}} if store else {}
    (file := tmp_path / "gateway.toml").write_text(tomlkit.dumps(settings))
    done = command(file, *words)
    assert (done.returncode > 0, message in done.stderr, "Traceback" in done.stderr) == (True, True, False)


def test_another_key_that_is_too_short_stops_the_start(tmp_path, issuer, upstream):
    keys = [secret_file(tmp_path, "good.key"), secret_file(tmp_path, "short.key", "short")]
    settings = client_settings(tmp_path, issuer, upstream, login={"other_key_files": keys})
    with pytest.raises(SettingsError, match=r"login\.other_key_files\[2\]: must hold at least 32"):
        build(Settings(public_url="http://localhost:8080", **settings))

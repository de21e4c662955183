"""`--probe` and `--token -`, and the same causes in /readyz and the log."""

import base64
import io
import json
import os
import re
import subprocess
import sys
import time

import pytest
import tomlkit

from gateway.tests.support.processes import Gateway, Valkey, port, secret_file
from gateway.tests.support.tls_provider import outbound_proxy, tls_provider
from teapot_gateway.__main__ import main
from teapot_gateway.probe.token_input import read_token
from tests.support import wait_until


@pytest.fixture
def provider(folder):
    with tls_provider(folder) as server:
        yield server


@pytest.fixture
def own_valkey(tmp_path):
    with Valkey(tmp_path) as server:
        yield server


def trusting(provider, **keys):
    table = {"issuer": provider.issuer, "audience": "api"} | keys
    return {"mode": "resource-server", "provider": table, "tls": {"ca_file": provider.ca_file}}


def write(folder, settings):
    file = folder / "probe.toml"
    file.write_text(tomlkit.dumps({"public_url": "http://localhost:1"} | settings))
    return str(file)


@pytest.fixture
def probe(tmp_path, monkeypatch, capsys):
    """Gives whether the command succeeded, and each line's outcome and text by its subject."""

    def run(settings, token=None):
        flags = ["--probe"] if token is None else ["--probe", "--token", "-"]
        monkeypatch.setattr(sys, "argv", ["teapot-gateway", "--config", write(tmp_path, settings), *flags])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(f"{token}\n".encode())))
        passed = True
        try:
            main()
        except SystemExit as stop:
            assert stop.code == 1, stop.code
            passed = False
        output = capsys.readouterr().out
        assert "hunter2" not in output and (not token or token[-20:] not in output)
        rows = [re.split(r"  +", line, maxsplit=2) for line in output.splitlines()]
        return passed, {subject: f"{outcome} {text}" for outcome, subject, text in rows}

    return run


def keycloak(system, folder, valkey, **client):
    return {
        "mode": "client",
        "provider": {"issuer": system.issuer, "audience": "teapot-api"},
        "client": {"id": "own-service", "secret_file": str(system.folder.secret("own-service"))} | client,
        "login": {"key_file": secret_file(folder, "probe.key")},
        "valkey": {"url": valkey.url},
    }


def test_a_sound_gateway_gets_one_line_for_each_part(probe, system, folder, valkey, routes):
    passed, lines = probe(keycloak(system, folder, valkey) | {"routes": routes})
    assert passed and list(lines) == ["provider", "clock", "client", "store", "upstream /"]
    assert all(line.startswith("ok") for subject, line in lines.items() if subject != "clock"), lines


def test_each_broken_part_gets_its_cause_and_its_setting(probe, system, folder, valkey, provider):
    settings = keycloak(system, folder, valkey, secret_file=secret_file(folder, "wrong", "hunter2"))
    routes = [
        {"prefix": "/down", "upstream": f"http://127.0.0.1:{port()}"},
        {"prefix": "/tls", "upstream": provider.issuer},
        {"prefix": "/unknown", "service": "nobody"},
    ]
    passed, lines = probe(settings | {"routes": routes})
    assert not passed and lines["provider"].startswith("ok")
    assert re.match(r"FAILED \[client_credentials\].*client\.secret_file", lines["client"])
    assert re.match(r"FAILED \[connection\].*See routes\[1\]\.upstream", lines["upstream /down"])
    assert re.match(r"FAILED \[certificate\].*See tls\.ca_file", lines["upstream /tls"])
    assert re.match(r"FAILED \[registry\] No instance of nobody.*routes\[3\]\.service", lines["upstream /unknown"])


@pytest.mark.parametrize(
    ("rules", "outcome", "named"),
    [
        (["+@all", "resetchannels"], "warning", "&teapot:*"),
        (["+@all", "&*", "-zadd", "-sadd", "-set"], "FAILED", "SET"),
    ],
)
def test_missing_channels_and_commands_are_named(probe, system, folder, valkey, rules, outcome, named):
    valkey.client.execute_command("ACL", "SETUSER", "probe", "reset", "on", ">hunter2", "~*", *rules)
    url = valkey.url.replace("//", "//probe:hunter2@")
    passed, lines = probe(keycloak(system, folder, valkey) | {"valkey": {"url": url}})
    assert passed == (outcome == "warning")
    assert lines["store"].startswith(outcome) and named in lines["store"]


def test_the_ways_not_to_reach_the_provider_are_told_apart(probe, provider, upstream):
    good, number = trusting(provider), provider.server_port
    assert probe(good)[0]
    for settings, expected in [
        (good | {"tls": {}}, r"\[certificate\].*local issuer.*See tls\.ca_file"),
        (trusting(provider, inner_url=f"https://127.0.0.1:{number}"), r"\[certificate\].*mismatch.*inner_url"),
        (
            trusting(provider, issuer=f"{provider.issuer}/"),
            rf"\[issuer\].*{number}', not .*{number}/'.*provider\.issuer",
        ),
        (trusting(provider, inner_url=f"https://127.0.0.1:{upstream.port}"), r"\[tls\].*plain HTTP"),
        (trusting(provider, inner_url=f"http://127.0.0.1:{port()}"), r"\[connection\].*provider\.inner_url"),
        (trusting(provider, proxy_url=f"http://a:hunter2@127.0.0.1:{port()}"), r"\[proxy\].*provider\.proxy_url"),
    ]:
        passed, lines = probe(settings)
        assert not passed and re.match(f"FAILED {expected}", lines["provider"]), lines


def test_the_systems_roots_are_used(probe, provider, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", provider.ca_file)  # where OpenSSL looks for them
    assert probe(trusting(provider) | {"tls": {}}, provider.token())[0]


def test_the_proxy_is_used_only_when_the_settings_name_it(probe, provider, monkeypatch):
    with outbound_proxy(f"Basic {base64.b64encode(b'ada:hunter2@').decode()}") as proxy:
        url = f"http://ada:hunter2%40@127.0.0.1:{proxy.server_port}"
        monkeypatch.setenv("HTTPS_PROXY", url)
        assert probe(trusting(provider))[0] and not proxy.tunnels
        assert probe(trusting(provider, proxy_url=url), provider.token())[0]
        assert set(proxy.tunnels) == {f"localhost:{provider.server_port}"}
        _, lines = probe(trusting(provider, proxy_url=url.replace("%40", "")))
        assert re.match(r"FAILED \[proxy\].*407", lines["provider"])


def test_a_clock_beyond_the_leeway(probe, provider):
    provider.ahead = -90
    passed, lines = probe(trusting(provider))
    assert not passed and re.match(r"FAILED \[clock\].* \d\d s behind.*provider\.leeway_seconds", lines["clock"])
    assert probe(trusting(provider, leeway_seconds=120))[0]


def test_a_real_token_is_explained_with_its_roles_scopes_and_routes(probe, system, upstream):
    routes = [
        {"prefix": "/admin", "upstream": upstream.url, "roles": ["realm:tea_admin"]},
        {"prefix": "/mail", "upstream": upstream.url, "scopes": ["email"]},
    ]
    table = {"issuer": system.issuer, "audience": "teapot-api"}
    settings, issued = {"mode": "resource-server", "provider": table, "routes": routes}, system.sign_in("user")
    passed, lines = probe(settings, issued.access_token)
    steps = [subject for subject, line in lines.items() if subject.startswith("token ") and line.startswith("ok")]
    assert passed and steps == [f"token {step}" for step in ("signature", "type", "issuer", "audience", "expiry")]
    assert lines["roles"] == "note realm:tea_user, teapot-gateway:user"
    assert "openid" in lines["scopes"]
    assert "403 missing_role" in lines["route /admin"] and lines["route /mail"] == "note Admitted."

    passed, lines = probe(settings, issued.id_token)
    assert not passed and lines["token type"].startswith("FAILED") and "token issuer" not in lines


def test_the_step_that_refuses_a_token_shows_both_values(probe, provider):
    now = int(time.time())
    for token, step, expected in [
        (provider.token(typ="JWT"), "type", r"'jwt'; accepted: at\+jwt\. See provider\.access_token_types"),
        (provider.token(iss="https://old"), "issuer", r"'https://old'; accepted: \['https://localhost.*other_issuers"),
        (provider.token(aud="billing"), "audience", r"'billing'; accepted: \['api'\]\. See provider\.audience\."),
        (provider.token(exp=now - 1000), "expiry", r"expired 10\d\d s ago"),
        (provider.token(nbf=now + 1000), "expiry", r"\[clock\].*provider\.leeway_seconds"),
        ("an-opaque-token-of-some-length", "signature", r"See provider\.introspection"),
    ]:
        passed, lines = probe(trusting(provider), token)
        assert not passed and re.match(f"FAILED .*{expected}", lines[f"token {step}"]), lines
        assert "401 invalid_token" in lines["token"]


def test_a_claim_cannot_steer_the_terminal(probe, provider):
    _, lines = probe(trusting(provider), provider.token(preferred_username="\x1b[2J\nok  x  y"))
    assert lines["subject"].endswith(r"named \x1b[2J\nok  x  y")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_token_is_read_as_people_paste_it(encoding):
    for text in ("a.b.c\r\n", '"a.b.c"', "Authorization: bearer a.b.c", "a.b\n  .c", '{"access_token": "a.b.c"}'):
        assert read_token(io.BytesIO(text.encode(encoding))) == "a.b.c"


@pytest.mark.parametrize(
    "data", [b"", b"\xff\xff\xff", b'{"error": "x"}', "a.b\u2026".encode(), b"a" * 2**21], ids=range(5)
)
def test_what_is_no_token_is_said_so(data):
    with pytest.raises(ValueError, match=r"standard input|U\+2026"):
        read_token(io.BytesIO(data))


def test_the_command_takes_a_token_on_standard_input_and_nowhere_else(provider, tmp_path):
    command = [sys.executable, "-m", "teapot_gateway", "--config", write(tmp_path, trusting(provider)), "--token"]
    token, env = provider.token(sub="Zoë"), os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*command, "-"], input=token, env=env, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "") and done.stdout.endswith("It is accepted.\n")
    done = subprocess.run([*command, "hunter2"], capture_output=True, text=True, check=False)
    assert done.returncode == 2 and "standard input" in done.stderr and "hunter2" not in done.stderr


def logged(gateway, cause):
    entries = [json.loads(line) for line in gateway.log.read_text().splitlines()]
    return [entry["diagnosis"] for entry in entries if entry.get("cause") == cause and "diagnosis" in entry]


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def test_readyz_and_the_log_name_a_certificate_and_a_caller_learns_nothing(folder, provider):
    with Gateway(folder, trusting(provider) | {"tls": {}}) as gateway:
        for _ in range(3):
            ready = gateway.get("/readyz")
            assert ready.status_code == 503 and ready.json()["detail"].endswith("Cause: certificate.")
        (line,) = logged(gateway, "certificate")
        assert "tls.ca_file" in line and "localhost" not in ready.text
        refusal = gateway.get("/auth/me", headers=bearer(provider.token()))
        assert refusal.json()["detail"] == "The identity provider cannot be reached (ConnectError)."


def test_readyz_warns_of_the_clock_and_the_log_has_both_audiences(folder, provider, routes):
    provider.ahead = 90
    with Gateway(folder, trusting(provider) | {"routes": routes}) as gateway:
        assert gateway.get("/readyz").json() == {"status": "ready", "warnings": ["clock"]}
        assert "ahead of" in logged(gateway, "clock")[0]
        refusal = gateway.get("/", headers=bearer(token := provider.token(aud="billing")))
        assert refusal.json()["detail"] == "The token is meant for another audience."
        assert "billing" not in f"{refusal.headers}"
        assert logged(gateway, "audience") == [
            "The token's aud is 'billing'; accepted: ['api']. See provider.audience."
        ]
        assert token not in gateway.log.read_text()


def test_readyz_names_wrong_credentials_and_a_replica(system, admin, folder, own_valkey, new_client):
    client = new_client(publicClient=False, secret="another")
    settings = keycloak(system, folder, own_valkey, id=client, secret_file=secret_file(folder, "wrong", "hunter2"))
    with Gateway(folder, settings) as gateway:
        assert gateway.get("/readyz").json()["detail"].endswith("Cause: client_credentials.")
        assert "client.secret_file" in logged(gateway, "client_credentials")[0]
        admin.request("PUT", f"/clients/{admin.find_client(client)['id']}", {"secret": "hunter2"})
        wait_until(lambda: gateway.get("/readyz").is_success)

        own_valkey.client.replicaof("127.0.0.1", port())
        wait_until(lambda: gateway.get("/readyz").json().get("detail", "").endswith("Cause: replica."))


def test_a_token_is_put_to_each_routes_rule(probe, issuer, token_of, upstream, valkey):
    rules = {
        "/usual": {},
        "/own": {"audience": "own", "rate_limit": "5/second"},
        "/pay": {"audience": "own", "acr_values": "gold"},
        "/staff": {"audience": "own", "emails": "ann@example.com"},
    }
    settings = {"mode": "resource-server", "provider": {"issuer": issuer.issuer, "audience": "teapot-api"}}
    settings["routes"] = [{"prefix": prefix, "upstream": upstream.url} | rule for prefix, rule in rules.items()]
    passed, lines = probe(settings | {"valkey": {"url": valkey.url}}, token_of(aud="own")["Authorization"])
    assert passed and lines["rate limits"].startswith("ok") and lines["route /own"] == "note Admitted."
    assert "401 invalid_token" in lines["route /usual"] and "403 email_not_allowed" in lines["route /staff"]
    assert "401 insufficient_user_authentication" in lines["route /pay"]

    valkey.client.execute_command("ACL", "SETUSER", "no-eval", "reset", "on", ">hunter2", "~*", "+@all", "-eval")
    passed, lines = probe(settings | {"valkey": {"url": valkey.url.replace("//", "//no-eval:hunter2@")}})
    assert not passed and re.match("FAILED.*may not run EVAL", lines["rate limits"])


def test_a_level_that_keycloak_does_not_list_gets_a_warning(probe, system, folder, valkey, upstream):
    routes = [{"prefix": f"/{level}", "upstream": upstream.url, "acr_values": level} for level in ("1", "misspelt")]
    passed, lines = probe(keycloak(system, folder, valkey) | {"routes": routes})
    assert passed and "route /1" not in lines and re.match(r"warning.*routes\[2\].acr_values", lines["route /misspelt"])


def test_token_exchange_pointed_at_keycloak_fails_and_names_the_right_setting(probe, system, folder, valkey):
    def line(url):
        table = {"url": url, "secret_file": secret_file(folder, "exchange.secret")}
        return probe(keycloak(system, folder, valkey) | {"token_exchange": table})[1]["token exchange"]

    for url in (f"{system.issuer}/protocol/openid-connect/token", system.issuer, system.issuer.partition("/realms")[0]):
        assert re.match(r"FAILED.*routes\.exchange_for", line(url))

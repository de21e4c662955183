"""A mistake in the settings stops the start, with its key and the reason."""

import json
import re
import subprocess
import sys
import tomllib
from contextlib import suppress
from functools import reduce
from typing import get_args
from unittest import mock

import pytest
from pydantic import BaseModel, TypeAdapter, ValidationError

from teapot_gateway import Settings, SettingsError, build, load
from tests.support import ROOT

EXAMPLE = (ROOT / "examples/own-service/gateway.toml").read_text()


@pytest.fixture
def read(tmp_path):
    for name in ("client.secret", "login.secret"):
        (tmp_path / name).write_text("s" * 40)
    (tmp_path / "short.secret").write_text("short")

    def read(text, environment=None):
        (tmp_path / "gateway.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        settings = load(tmp_path / "gateway.toml", environment or {})
        build(settings)
        return settings

    return read


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('mode = "client"', "", "mode: is missing"),
        ('mode = "client"', 'mode = "off"', "mode: Input should be 'client', 'resource-server' or 'none'"),
        ("roles =", "role =", "routes[2].role: there is no such setting; did you mean roles?"),
        ("public_url", "Public_URL", "Public_URL: there is no such setting; did you mean public_url?"),
        ('["realm:tea_admin"]', '["tea_admin"]', "routes[2].roles: a role is written with its namespace"),
        ('["realm:tea_admin"]', "[]", "routes[2].roles: an empty list"),
        ('"/admin"', '"/admin/*"', "routes[2].prefix: must be a plain path"),
        ('"/admin"', '"/"', "routes[2].prefix: / is given twice"),
        ('"/admin"', '"/auth/x"', "routes[2].prefix: /auth/x is the gateway's own"),
        ('["/about"]', '["/admin/about"]', "routes[1].public_paths: /admin/about belongs to the route /admin"),
        ("roles =", "public = true\nroles =", "routes[2]: a public route cannot need roles"),
        ('"http://127.0.0.1:3000"', '"127.0.0.1:3000"', "routes[1].upstream[1]: must be an http:// or https://"),
        ('"http://127.0.0.1:3000"', '"http://127.0.0.1:3000/a/../b"', "routes[1].upstream[1]: must be a plain path"),
        ('"http://127.0.0.1:3000"', '["http://a/x", "http://b/y"]', "routes[1]: all addresses in upstream must have"),
        ("roles =", 'max_body_bytes = "1,5 MB"\nroles =', "routes[2].max_body_bytes: must be a number of bytes"),
        ("roles =", 'profile = "App"\nroles =', "routes[2].profile: Input should be 'api' or 'app'"),
        ("roles =", 'host = "other.example"\nroles =', "routes[2].host: other.example is in neither public_url nor"),
        ("roles =", 'host = "http://localhost"\nroles =', "routes[2].host: must be a host"),
        ("roles =", 'methods = "GET, POST"\nroles =', "routes[2].methods: must list HTTP methods"),
        ("roles =", "methods = []\nroles =", "routes[2].methods: an empty list"),
        ("roles =", 'scopes = "a b"\nroles =', "routes[2].scopes: a scope has no space"),
        ("roles =", 'email_domains = "*"\nroles =', "routes[2].email_domains: a domain is written as"),
        ('roles = ["realm:tea_admin"]', 'public = true\nscopes = "a"', "a public route cannot need scopes"),
        ("roles =", 'pass_token = true\nkeep_headers = "Authorization"\nroles =', "keep_headers cannot name it"),
        *(
            ("roles =", f'keep_headers = ["{name}"]\nroles =', f"routes[2].keep_headers[1]: {name} cannot be kept")
            for name in "X-Forwarded-User x_forwarded_for Host Cookie Content-Length X-Original-URL DPoP".split()
        ),
        ("mode =", 'own_prefix = "/"\nmode =', "own_prefix: must be a path below the root"),
        ("mode =", 'own_prefix = "/Admin/"\nmode =', "routes[2].prefix: /admin is the gateway's own"),
        ("mode =", 'other_urls = ["https://localhost:8080"]\nmode =', "other_urls: each needs a host or port"),
        ('login = { key_file = "login.secret" }', "", 'login: mode "client" needs this table'),
        ('"login.secret"', '"short.secret"', "login.key_file: must hold at least 32 random characters"),
        ('"client.secret"', '"absent"', "client.secret_file: there is no file"),
        ("secret_file", "private_key_file", "client.private_key_file: private_key must be the PEM text of an RSA"),
        ("secret_file", "certificate_file", "client.certificate_file: "),
        (', secret_file = "client.secret"', "", "client: needs exactly one of"),
        ('audience = "teapot-api"', 'algorithms = ["HS256"]', "provider.algorithms: "),
        ('"teapot-api"', '"a", role_claims = { "a:b" = "c" }', "provider.role_claims: "),
        ('mode = "client"', "mode = \u201cclient\u201d", "line 2, column 8); it holds a curly quote"),
        ('mode = "client"', "mode = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_a_mistake_names_its_key_and_the_reason(read, right, wrong, message):
    assert right in EXAMPLE
    with pytest.raises(SettingsError, match=re.escape(message)):
        read(EXAMPLE.replace(right, wrong))


def test_two_routes_may_share_a_prefix_but_no_method(read):
    def with_methods(*lists):
        return EXAMPLE + "".join(f'[[routes]]\nprefix = "/"\nupstream = "http://a"\nmethods = {m}\n' for m in lists)

    assert read(with_methods(["get"], ["PUT"])).routes[2].methods == ("GET",)
    with pytest.raises(SettingsError, match=r"routes\[4\]\.prefix: / is given twice"):
        read(with_methods(["get"], ["PUT", "GET"]))


@pytest.mark.parametrize(("written", "size"), [('"10MB"', 10**7), ('"1.5 kib"', 1536), ('"7"', 7), ("0", 0)])
def test_the_profile_changes_only_defaults_and_sizes_may_have_units(read, written, size):
    api, app = read(f'{EXAMPLE}profile = "app"\npass_host = false\nmax_message_bytes = {written}').routes
    assert (app.pass_host, app.max_message_bytes) == (False, size)
    assert (app.lenient_paths, app.max_body_bytes, app.timeout_seconds) == (True, 2**30, 3600)
    assert (api.lenient_paths, api.max_body_bytes, api.timeout_seconds) == (False, 2**20, 30)
    assert (api.pass_host, api.max_message_bytes) == (False, 2**20)


def test_a_resource_server_needs_an_audience(read):
    with pytest.raises(SettingsError, match=r"provider\.audience: needed"):
        read(EXAMPLE.replace('"client"', '"resource-server"').replace(', audience = "teapot-api"', ""))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_means_the_same(read, encoding):
    assert read(EXAMPLE.replace("\n", "\r\n").encode(encoding)) == read(EXAMPLE)


def test_the_environment_overrides_the_file_and_is_checked_as_strictly(read):
    changes = {"LOGIN__IDLE_SECONDS": "60", "LISTEN": "[::1]:80", "ALLOWED_ORIGINS": '[ "https://App.example:443/" ]'}
    settings = read(EXAMPLE, {f"TEAPOT_GATEWAY_{name}": value for name, value in changes.items()})
    assert (settings.login.idle_seconds, settings.listen) == (60, "[::1]:80")
    assert settings.allowed_origins == ("https://app.example",)
    with pytest.raises(SettingsError, match=r"login\.idel_seconds: there is no such setting"):
        read(EXAMPLE, {"TEAPOT_GATEWAY_LOGIN__IDEL_SECONDS": "60"})


def test_a_mistake_in_a_variable_is_blamed_on_it_and_not_on_the_file(read):
    for name, value in (
        ("PORT", "80"),
        ("LOGIN__IDLE_SECONDS", "soon"),
        ("LOGON__IDLE_SECONDS", "1"),
        ("ROUTES", "[{}]"),
    ):
        with pytest.raises(SettingsError, match=f"^TEAPOT_GATEWAY_{name}: "):
            read(EXAMPLE, {f"TEAPOT_GATEWAY_{name}": value})


@pytest.mark.parametrize("service", ["TEAPOT_GATEWAY", "TEAPOT_GATEWAY_METRICS"])
def test_the_variables_of_a_kubernetes_service_of_the_same_name_are_no_settings(read, service):
    address = "tcp://10.0.0.1:80"
    links = {"SERVICE_HOST": "10.0.0.1", "SERVICE_PORT": "80", "SERVICE_PORT_HTTP": "80", "PORT": address}
    links |= {
        "PORT_80_TCP": address,
        "PORT_80_TCP_PROTO": "tcp",
        "PORT_80_TCP_PORT": "80",
        "PORT_80_TCP_ADDR": "10.0.0.1",
    }
    assert read(EXAMPLE, {f"{service}_{name}": value for name, value in links.items()}) == read(EXAMPLE)


def test_every_setting_can_be_given_as_a_variable(tmp_path):
    """Each key's value, written as a variable, means what it means in a file. Rules between keys are left aside."""
    (file := tmp_path / "file").write_text("")
    (empty := tmp_path / "empty.toml").write_text("")
    candidates = [2, 0.5, True, str(file), "http://a", "valkey://a", "127.0.0.1:1", "/a", "a", {"a": "{goodbye}"}]
    candidates += [["http://a"], ["10.0.0.0/8"], ["ES256"], "client", "debug", "off", "header", "client_secret_post"]
    candidates += ["fapi2", [str(file)]]

    def document_of(environment):
        with mock.patch.object(Settings, "model_validate", side_effect=lambda document, context: document):
            return load(empty, environment)

    def validated(key, value):
        model = Settings
        *tables, name = key.split(".")
        for table in tables:
            model = table_of(model.model_fields[table])
        field = model.model_fields[name]
        with suppress(ValidationError):
            return [TypeAdapter(field.rebuild_annotation()).validate_python(value)]

    for key in (key for key in keys(Settings) if not key.startswith("routes.")):
        fitting = [(value, meant) for value in candidates if (meant := validated(key, value))]
        assert fitting, f"add a value that fits {key}"
        value, meant = fitting[0]
        variable = "TEAPOT_GATEWAY_" + key.upper().replace(".", "__")
        document = document_of({variable: value if isinstance(value, str) else json.dumps(value)})
        assert validated(key, reduce(dict.get, key.split("."), document)) == meant, key


def test_a_whole_gateway_can_be_given_as_variables(read):
    tables = tomllib.loads(EXAMPLE).items()
    variables = {f"TEAPOT_GATEWAY_{k.upper()}": v if isinstance(v, str) else json.dumps(v) for k, v in tables}
    assert read("", variables) == read(EXAMPLE)
    back = read(EXAMPLE, {"TEAPOT_GATEWAY_CLIENT__LOGOUT_PARAMETERS__TO": "{goodbye}"})
    assert back.client.logout_parameters == {"to": "{goodbye}"}


def test_a_secret_put_into_the_file_is_not_repeated(read):
    for wrong in ('secret = "hunter2"', 'secret_file = "hunter2" x'):
        with pytest.raises(SettingsError) as refused:
            read(EXAMPLE.replace('secret_file = "client.secret"', wrong))
        assert "hunter2" not in str(refused.value)


def test_a_taken_port_is_one_line(tmp_path, upstream):
    file = tmp_path / "gateway.toml"
    file.write_text(f'mode = "none"\npublic_url = "http://localhost"\nlisten = "127.0.0.1:{upstream.port}"')
    run = subprocess.run(
        [sys.executable, "-m", "teapot_cli", "gateway", "--config", file], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (
        1,
        f"listen: cannot use 127.0.0.1:{upstream.port}: Address already in use\n",
    )


def table_of(field):
    tables = [t for t in (field.annotation, *get_args(field.annotation)) if isinstance(t, type)]
    return next((t for t in tables if issubclass(t, BaseModel)), None)


def keys(model, prefix=""):
    for name, field in model.model_fields.items():
        table = table_of(field)
        yield from keys(table, f"{prefix}{name}.") if table else [prefix + name]


@pytest.mark.parametrize("page", ["gateway", "oauth2-proxy", "protect-an-application", "troubleshooting"])
def test_a_page_names_only_settings_that_exist(page):
    text = (ROOT / f"docs/{page}.md").read_text()
    named = set(re.findall(r"`((?:routes|provider|client|login|valkey|tls|limits|forward_auth)\.[\w.]+)", text))
    assert named and named <= set(keys(Settings))

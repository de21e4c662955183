import json
import re
import shutil
from pathlib import Path

import pytest

from teapot_cli import _plan, configuration
from teapot_cli._placeholders import fill, placeholders
from teapot_cli._project import KITCHEN, Project, covers, read_project
from teapot_cli.errors import TeapotError
from teapot_cli.launcher.stack import KITCHEN_FILE
from teapot_gateway import Settings

ORDERS = {"command": ["orders"], "prefix": "/orders", "env": {"STOCK": "${url:stock}", "HOME": "$${HOME}"}}


def shop(*requests, policy=None, **orders):
    services = {"orders": ORDERS | orders, "stock": {"command": ["stock", "${audience}"]}}
    return Project(file="/shop/teapot.toml", name="shop", services=services, requests=requests, policy=policy)


def planned(project, name, services_of=None):
    return _plan.plan(project, configuration.configuration(name, services_of))


def gateway_settings(plan):
    """As the gateway reads them. Any file will do for a secret."""
    filled = fill(plan.gateway, lambda name: __file__ if name.startswith("secret:") else "http://127.0.0.1:1")
    return Settings(**filled, public_url="http://localhost:1", valkey={"url": "valkey://127.0.0.1:1"})


def who_may(plan, method, path):
    routes = [route for route in gateway_settings(plan).routes if covers(route.prefix, path)]
    route = max(
        (route for route in routes if {method, method.replace("HEAD", "GET")} & {*(route.methods or [method])}),
        key=lambda route: (len(route.prefix), method in route.methods, bool(route.methods)),
    )
    return "public" if route.public or path in route.public_paths else " ".join(route.roles) or "any"


REQUESTS = [
    {"path": "/orders?page=2", "roles": ["clerk"]},
    {"path": "/orders/mine"},
    {"path": "/orders/menu", "public": True},
    {"path": "/orders/help/a%20b", "prefix": "/orders/help", "public": True},
    {"path": "/orders/help/inner", "roles": ["clerk"]},
    {"method": "DELETE", "path": "/orders/1", "prefix": "/orders", "roles": ["boss"]},
]


@pytest.mark.parametrize(
    ("request_line", "alone", "before_a_guard"),
    [
        ("GET /orders", "realm:clerk", "any"),
        ("GET /orders/7", "realm:clerk", "any"),
        ("POST /orders", "any", "any"),
        ("GET /orders/mine", "any", "any"),
        ("GET /orders/menu", "public", "public"),
        ("GET /orders/menu/secret", "realm:clerk", "any"),
        ("POST /orders/menu", "any", "any"),
        ("GET /orders/help/other", "public", "public"),
        ("GET /orders/help/inner", "realm:clerk", "any"),
        ("DELETE /orders/2", "realm:boss", "any"),
        ("DELETE /orders/help/inner", "realm:boss", "any"),
    ],
)
def test_the_gateway_holds_the_roles_that_no_service_checks(request_line, alone, before_a_guard):
    for checks_tokens, expected in ((False, alone), (True, before_a_guard)):
        plan = planned(shop(*REQUESTS, checks_tokens=checks_tokens), "client")
        assert who_may(plan, *request_line.split()) == expected


@pytest.mark.parametrize(
    ("requests", "cause"),
    [
        ([{"path": "/orders"}, {"path": "/orders?all", "roles": "boss"}], r"requests\[2\]: an earlier request"),
        ([{"path": "/orders/a%20b", "roles": "boss"}], r"requests\[1\].path: .* give the request a prefix"),
        ([{"path": "/orders/a%2Fb", "public": True}], r"requests\[1\].path: .* give the request a prefix"),
        ([{"path": "/orders", "public": True}, {"path": "/orders?all", "roles": "boss"}], r"\[2\]: another request"),
        ([{"path": "/orders/1?all", "prefix": "/orders", "roles": "boss"}, {"path": "/orders/1"}], r"\[1\]: another"),
        ([{"path": "/orders/a%20b"}, {"path": "/orders", "prefix": "/orders", "public": True}], r"\[1\]: another"),
        ([{"method": "DELETE", "path": "/orders/open", "roles": "boss"}], r"\[1\]: /orders/open is in .* public_paths"),
    ],
)
def test_a_rule_that_the_gateway_cannot_hold_is_not_dropped(requests, cause):
    for name in ("client", "none"):
        with pytest.raises(TeapotError, match=cause):
            planned(shop(*requests, routes={"/orders": {"public_paths": "/orders/open"}}), name)


@pytest.mark.parametrize(
    ("request_line", "expected"),
    [
        ("GET /orders/files/1", "realm:boss"),
        ("HEAD /orders", "public"),
        ("HEAD /orders/7", "realm:boss"),
        ("GET /orders/help/inner", "public"),
        ("HEAD /orders/help/inner", "any"),
        ("HEAD /orders/help/other", "public"),
        ("GET /orders/of/ada@shop.example", "public"),
        ("HEAD /orders/of/ada@shop.example", "public"),
    ],
)
def test_a_rule_holds_under_another_prefix_of_its_service_for_head_and_when_it_is_escaped(request_line, expected):
    project = shop(
        {"path": "/orders", "roles": "boss"},
        {"method": "HEAD", "path": "/orders", "public": True},
        {"path": "/orders/help", "prefix": "/orders/help", "public": True},
        {"method": "HEAD", "path": "/orders/help/inner"},
        {"path": "/orders/of/ada%40shop.example", "public": True},
        prefix=["/orders", "/orders/files"],
    )
    assert who_may(planned(project, "client"), *request_line.split()) == expected


def test_an_unmodified_service_gets_the_configurations_that_need_nothing_of_it():
    def left_out(project):
        return [name for name, each in configuration.configurations().items() if _plan.why_not(project, each)]

    assert left_out(read_project(KITCHEN)) == []
    assert left_out(shop()) == ["internal-token", "policy", "opa"]
    assert left_out(shop(policy="shop.policy")) == ["internal-token", "policy"]
    with pytest.raises(TeapotError, match="since this gateway does not"):
        planned(shop(), "client", "introspection")
    assert gateway_settings(planned(shop(), "introspection")).provider.introspection.client_id == "teapot-api"


def test_the_baseline_passes_a_token_only_if_a_service_wants_one():
    for checks_tokens, kept in ((False, ()), (True, ("authorization",))):
        [route] = gateway_settings(planned(shop(*REQUESTS, checks_tokens=checks_tokens), "none")).routes
        assert route.keep_headers == kept


def test_addresses_stay_symbolic_and_an_unmodified_service_gets_no_store():
    plan = planned(shop(), "token-exchange")
    assert plan.services["stock"].command == ["stock", "shop-stock"]
    assert fill(plan.services["orders"].environment, str.upper) == {"STOCK": "URL:STOCK", "HOME": "${HOME}"}
    assert [route["exchange_for"] for route in plan.gateway["routes"]] == ["shop-orders"]
    assert (plan.store_users, plan.secrets["orders"], "demo" in plan.gateway) == ({}, [], False)


def test_only_a_client_that_calls_a_service_may_exchange_for_it():
    def exchanges(name):
        gateway = _plan.Gateway(planned(shop(), name), "https://shop.example", "http://gateway")
        realm = _plan.realm(shop(), [gateway], accounts=False)
        assert "users" not in realm and "green-tea" not in json.dumps(realm)
        return {
            client["clientId"]: {it["config"].get("included.client.audience") for it in client["protocolMappers"]}
            - {None}
            for client in realm["clients"]
            if client["attributes"]["standard.token.exchange.enabled"] == "true"
        }

    assert exchanges("client") == {}
    assert exchanges("token-exchange") == {
        "teapot-gateway-exchange": {"teapot-api", "shop-orders", "shop-stock"},
        "shop-orders": {"shop-stock"},
    }


@pytest.mark.parametrize("name", [*configuration.configurations(), "client+policy", "client+opa"])
def test_each_plan_of_the_kitchen_is_whole(name):
    plan = planned(read_project(KITCHEN), *name.split("+"))
    assert gateway_settings(plan).mode == plan.mode
    left = placeholders([plan.gateway, *(service.settings for service in plan.services.values())])
    assert [each for each in left if not re.fullmatch(r"(inner_)?issuer|(url|secret):[\w.-]+", each)] == []


def test_each_process_has_only_its_own_secrets():
    secrets = planned(read_project(KITCHEN), "internal-token").secrets
    assert {reader: set(names) for reader, names in secrets.items() if reader != "identity"} == {
        "gateway": {"valkey-gateway", "teapot-gateway-internal.pem", "login-key", "trade-gateway"},
        "tea": {"valkey-tea", "mongodb-tea", "trade-tea"},
        "milk": {"valkey-milk", "mongodb-milk"},
    }


def test_the_containers_gateway_file_says_what_the_plan_does():
    gateway = planned(read_project(KITCHEN), "none").gateway
    expected = {"demo": {"accounts": gateway["demo"]["accounts"]}, "routes": gateway["routes"]}
    assert configuration.read_toml(KITCHEN_FILE) == expected


def test_the_launcher_names_no_service_of_the_kitchen():
    package = Path(configuration.__file__).parent
    files = [
        package / "system.py",
        *(file for it in ("launcher", "parts", "_plan") for file in (package / it).glob("*.py")),
    ]
    assert [
        file.name for file in files if re.search(r"""["'_](tea|milk)\b""", re.sub("#.*", "", file.read_text()))
    ] == []


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("client.toml", 'extends = "none"', "rename the file"),
        ("mine.toml", 'extends = "../mine"', "extends: '../mine' is unknown"),
        ("mine.toml", 'extends = "none"\nport_offset = 3', "port_offset: leave it out"),
        ("mine.toml", 'extends = "none"\ngatewy = {}', "gatewy: there is no such key; did you mean gateway"),
        ("mine.toml", 'extends = "none"\ngateway.routes = 1', "gateway.routes: must be a list"),
        ("mine.toml", 'extends = "none"\ngateway.client = "x"', "gateway.client: must be a table"),
        ("mine.toml", "", "gateway.mode: must be one of"),
        ("teapot.toml", 'name = "shop"', "use --project"),
    ],
)
def test_a_mistake_in_a_users_own_configuration_is_named(tmp_path, file, text, cause):
    (tmp_path / file).write_text(text)
    with pytest.raises(TeapotError, match=re.escape(cause)):
        configuration.configuration(str(tmp_path / file))


def test_a_broken_file_among_the_shipped_ones_stops_only_itself(tmp_path, monkeypatch):
    shipped = list(configuration.configurations())
    monkeypatch.setattr(configuration, "FOLDER", shutil.copytree(configuration.FOLDER, tmp_path / "copy"))
    (configuration.FOLDER / "broken.toml").write_text("description = ")
    assert list(configuration.sound_configurations()) == shipped
    assert configuration.configuration("resource-server").port_offset == 2
    with pytest.raises(TeapotError, match="not valid TOML"):
        configuration.configuration("broken")

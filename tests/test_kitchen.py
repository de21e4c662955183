"""Every account through every route, in every configuration, at the gateway and straight at the services."""

import re
import secrets
from collections import Counter

import pytest

from teapot_cli.configuration import configurations
from teapot_cli.system import Variant
from tests.support import wait_until
from tests.support.dpop import ProofKey
from tests.support.kitchen import at_once, links, log_entries, problem

STACKS = list(configurations())
SECURED = [stack for stack in STACKS if stack != "none"]

NOBODY = "nobody"
ADMINS = {"tea-admin", "client-admin"}
PRIVILEGED = ADMINS | {"privileged"}
DRINKERS = PRIVILEGED | {"user"}
SIGNED_IN = DRINKERS | {"guest"}
ANYONE = SIGNED_IN | {NOBODY}


def route_table(tea):
    """(served by, method, path, body, status when allowed, who is allowed)"""
    return [
        ("gateway", "GET", "/hellogateway", None, 200, ANYONE),
        ("gateway", "GET", "/helloauth", None, 200, SIGNED_IN),
        ("tea", "GET", "/hellotea/noauth", None, 200, ANYONE),
        ("tea", "GET", "/hellotea/earl", None, 200, SIGNED_IN),
        ("tea", "GET", "/api/teas", None, 200, DRINKERS),
        ("tea", "GET", "/listteas", None, 200, DRINKERS),
        ("tea", "GET", "/api/teas/sencha", None, 200, DRINKERS),
        ("tea", "PUT", f"/api/teas/{tea}", {}, 201, ADMINS),
        ("tea", "PUT", f"/api/teas/{tea}", {"steep_seconds": 90}, 200, ADMINS),
        ("tea", "DELETE", f"/api/teas/{tea}", None, 204, ADMINS),
        ("tea", "POST", "/api/cups", {"tea": "sencha", "milk": False}, 201, DRINKERS),
        ("tea", "POST", "/api/cups", {"tea": "sencha", "milk": True}, 201, DRINKERS),
        ("tea", "POST", "/api/cups", {"tea": tea, "milk": False}, 201, DRINKERS),
        ("tea", "POST", "/api/cups", {"tea": "Silver-Needle", "milk": False}, 201, PRIVILEGED),
        ("tea", "GET", "/api/admin", None, 200, {"tea-admin"}),
        ("milk", "GET", "/api/milk", None, 200, SIGNED_IN),
        ("milk", "GET", "/milk", None, 200, SIGNED_IN),
        ("milk", "POST", "/api/milk/pourings", None, 201, DRINKERS),
        ("milk", "PUT", "/api/milk", {"millilitres": 1000}, 200, ADMINS),
    ]


class Kitchen:
    def __init__(self, system, http, credentials, stack):
        self.stack, self._system, self._http, self._credentials = stack, system, http, credentials

    def call(self, account, method, path, at="gateway", headers=None, **options):
        signed_in = {} if account == NOBODY else self._credentials(self.stack if at == "gateway" else None, account)
        url = self._system.url(self.stack, at) + path
        return self._http.request(method, url, headers=signed_in | (headers or {}), **options)

    @property
    def millilitres(self):
        return self.call("tea-admin", "GET", "/api/milk").json()["millilitres"]

    def fill(self, millilitres):
        self.call("tea-admin", "PUT", "/api/milk", json={"millilitres": millilitres}).raise_for_status()


@pytest.fixture(scope="module")
def http(system):
    with system.http() as http:
        yield http


@pytest.fixture
def kitchen(system, http, credentials, stack):
    kitchen = Kitchen(system, http, credentials, stack)
    before = kitchen.millilitres
    kitchen.fill(1000)
    yield kitchen
    kitchen.fill(before)


@pytest.mark.parametrize("straight", [False, True], ids=["gateway", "straight"])
@pytest.mark.parametrize("stack", STACKS)
def test_every_account_on_every_route(kitchen, stack, straight):
    seen, expected = {}, {}
    for account in sorted(ANYONE):
        for row, (server, method, path, body, success, allowed) in enumerate(route_table(secrets.token_hex(6))):
            if straight and server == "gateway":
                continue
            reply = kitchen.call(account, method, path, at=server if straight else "gateway", json=body)
            case = (account, row, method, path)
            seen[case] = reply.status_code
            # A service that wants a token made for it takes the SPA's token for none at all.
            who = NOBODY if straight and stack in ("internal-token", "token-exchange") else account
            expected[case] = success if who in allowed or stack == "none" else 401 if who == NOBODY else 403
            if reply.status_code in (401, 403):
                assert problem(reply)[1], case
                if "authorization" in reply.request.headers or straight:
                    assert reply.headers["www-authenticate"].startswith("Bearer"), case
    assert seen == expected


@pytest.mark.parametrize("stack", ["internal-token"])
@pytest.mark.parametrize("account", sorted(SIGNED_IN))
def test_every_account_straight_at_the_services_with_inside_tokens(system, http, kitchen, stack, account):
    key = ProofKey()
    trade = {
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "subject_token": system.sign_in(account, token_headers=key.for_sign_in(system.issuer)).access_token,
        "key_thumbprint": key.thumbprint,
    }
    as_gateway = ("gateway", system.folder.secret("trade-gateway").read_text())
    tokens = {
        service: http.post(
            system.url(stack, "identity") + "/token", data=trade | {"audience": service}, auth=as_gateway
        )
        for service in ("tea", "milk")
    }
    for server, method, path, body, success, allowed in route_table(secrets.token_hex(6)):
        if server in tokens:
            headers = {"Authorization": f"Bearer {tokens[server].json()['access_token']}"}
            reply = kitchen.call(NOBODY, method, path, at=server, headers=headers, json=body)
            assert reply.status_code == (success if account in allowed else 403), (method, path, body)


@pytest.mark.parametrize("stack", SECURED)
def test_who_you_are_is_judged_before_what_you_sent(kitchen):
    broken = {"content": b'{"tea": ', "headers": {"content-type": "application/json"}}
    for method, path in [("POST", "/api/cups"), ("PUT", "/api/teas/x"), ("PUT", "/api/milk")]:
        statuses = [problem(kitchen.call(who, method, path, **broken))[0] for who in (NOBODY, "guest", "tea-admin")]
        assert statuses == [401, 403, 422], path
    assert problem(kitchen.call(NOBODY, "POST", "/api/cups", at="tea", **broken))[0] == 401


@pytest.mark.parametrize("stack", SECURED)
def test_a_service_refuses_an_altered_token(kitchen, credentials):
    head, claims, _ = credentials(None, "tea-admin")["Authorization"].split(".")
    signature = credentials(None, "guest")["Authorization"].split(".")[2]
    for at, path in [("tea", "/api/teas"), ("milk", "/api/milk")]:
        reply = kitchen.call(NOBODY, "GET", path, at=at, headers={"Authorization": f"{head}.{claims}.{signature}"})
        assert problem(reply) == (401, "invalid_token")


@pytest.mark.parametrize("stack", SECURED)
def test_a_refused_cup_takes_no_milk_and_is_not_counted(kitchen):
    before = kitchen.call("tea-admin", "GET", "/api/admin").json()["cups"]
    assert kitchen.call("user", "POST", "/api/cups", json={"tea": "silver-needle", "milk": True}).status_code == 403
    assert kitchen.millilitres == 1000
    assert kitchen.call("tea-admin", "GET", "/api/admin").json()["cups"] == before


@pytest.fixture(scope="module")
def patient(system):
    """Stacks whose time limits a slow machine does not reach.

    Fifty orders wait for OPA, and for new connections to the database, all at once. With the usual limits of 2 and 3 s,
    a machine that takes longer for all fifty answers 503 for those that are still waiting.
    """
    limits, tea = {"mongodb": {"timeout_seconds": 25}}, {"tea": {"milk": {"timeout_seconds": 25}}}
    more = {"resource-server": {}, "internal-token": {}, "opa": {"opa": {"timeout_seconds": 25}}}
    stacks = [Variant(name, f"patient-{name}", services=limits | own, by_service=tea) for name, own in more.items()]
    with system.variants(*stacks):
        yield


@pytest.mark.parametrize("stack", ["patient-resource-server", "patient-internal-token", "patient-opa"])
def test_fifty_cups_at_once_from_a_jug_that_holds_ten(patient, kitchen):
    kitchen.fill(200)
    before = kitchen.call("tea-admin", "GET", "/api/admin").json()["cups"]
    order = {"tea": "sencha", "milk": True}

    replies = at_once([lambda: kitchen.call("tea-admin", "POST", "/api/cups", json=order)] * 50)

    assert Counter(reply.status_code for reply in replies) == {201: 10, 409: 40}
    assert {problem(reply) for reply in replies if reply.is_error} == {(409, "jug_empty")}
    assert kitchen.millilitres == 0
    assert kitchen.call("tea-admin", "GET", "/api/admin").json()["cups"] == before + 10


@pytest.mark.parametrize("stack", STACKS)
def test_ids_and_hop_reports_go_through_to_milk(system, kitchen, stack):
    trace_id = secrets.token_hex(16)
    headers = {"traceparent": f"00-{trace_id}-{secrets.token_hex(8)}-01"}

    reply = kitchen.call("user", "POST", "/api/cups", headers=headers, json={"tea": "sencha", "milk": True})

    (request_id,) = reply.headers.get_list("x-request-id")
    for service in ("tea", "milk"):
        log = system.log_file(f"{stack}/{service}")
        wanted = {"request_id": request_id, "status": 201}.items()
        (entry,) = wait_until(lambda: [e for e in log_entries(log) if e.items() >= wanted])  # noqa: B023
        assert entry["trace_id"] == trace_id
    hops = dict(re.findall(r'(\w+);dur=[\d.]+;credential="([\w-]+)"', reply.headers["server-timing"]))
    credential = {"none": "none", "internal-token": "inside-token"}.get(stack, "jwt")
    assert (hops["tea"], hops["milk"]) == (credential, credential)


@pytest.mark.parametrize("stack", SECURED)
def test_links_offer_only_what_the_caller_may_do(kitchen):
    def offered(account, path):
        return links(kitchen.call(account, "GET", path))

    assert offered("user", "/api/teas") == {"/api/teas": {"Get"}, "/api/teas/{name}": {"Get"}, "/api/cups": {"Post"}}
    assert offered("client-admin", "/api/teas")["/api/teas/{name}"] == {"Get", "Put", "Delete"}
    assert "/api/admin" not in offered("client-admin", "/api/teas")
    assert "/api/admin" in offered("tea-admin", "/api/teas")
    assert "/api/cups" in offered("user", "/api/teas/sencha")
    assert "/api/cups" not in offered("user", "/api/teas/silver-needle")
    assert "/api/cups" in offered("privileged", "/api/teas/silver-needle")
    assert offered("guest", "/api/milk") == {"/api/milk": {"Get"}}
    assert offered("client-admin", "/api/milk") == {"/api/milk": {"Get", "Put"}, "/api/milk/pourings": {"Post"}}


@pytest.mark.parametrize("stack", ["resource-server"])
def test_no_token_reaches_a_log(system, kitchen, credentials):
    token = credentials(None, "user")["Authorization"].split()[1]
    reply = kitchen.call("user", "GET", f"/api/teas?access_token={token}", at="tea")
    log = system.log_file("resource-server/tea")
    wait_until(lambda: reply.headers["x-request-id"] in log.read_text())
    assert token.split(".")[2] not in log.read_text()

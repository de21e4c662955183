"""How answers become findings, for combinations that the running services do not give."""

import httpx

from teapot_loadtest._project import access
from teapot_loadtest._project.description import Request


def tried(name, request, status):
    """`status` is what the one account gets."""
    transport = httpx.MockTransport(lambda sent: httpx.Response(status if "Authorization" in sent.headers else 401))
    with httpx.Client(transport=transport) as http:
        place = access.Place("opa", name, "http://unused", http, {"ada": ["clerk"]}, lambda _: {"Authorization": "a"})
        return access.as_each_caller(place, request)


def test_a_services_warning_does_not_hide_the_gateways_failure():
    request = Request("orders", "GET", "/orders/1", ["ada"])
    _, ada = access.passed_on(tried("gateway", request, 403), tried("orders", request, 404))
    assert (ada.outcome, ada.broken.id, ada.culprit) == ("failed", "locked-out", "")


def test_a_role_that_every_account_has_is_reported_as_untested():
    stranger, ada = tried("orders", Request("orders", "GET", "/orders", ["ada"], roles=["clerk"]), 200)
    assert (stranger.outcome, stranger.broken.id, ada.outcome) == ("warning", "everybody-may", "passed")

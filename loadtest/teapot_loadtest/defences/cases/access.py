"""Callers who are nobody, or not the right somebody."""

from collections.abc import Iterator

from teapot_loadtest.defences.case import Attempt, Group, pair
from teapot_loadtest.defences.doors import service_doors, token_for
from teapot_loadtest.defences.lab import Headers, Lab, bearer
from teapot_loadtest.defences.oauth import Visitor
from teapot_loadtest.defences.target import Target

group = Group("Access")


def _at_gateway(lab: Lab, target: Target, path: str, kind: str, bad: Headers, refusal: int) -> Attempt:
    url = target.gateway + path
    good = lab.http.get(url, headers=lab.signed_in(target, kind))
    return pair(f"gateway {path}", good, lab.http.get(url, headers=bad), (refusal,))


@group.case("No token and no cookie", "RFC 6750 §3")
def no_token(lab: Lab, target: Target) -> Iterator[Attempt]:
    for path in ("/helloauth", "/api/teas", "/api/milk"):
        yield _at_gateway(lab, target, path, "drinker", {}, 401)


@group.case("A missing role", "RFC 6750 §3.1")
def missing_role(lab: Lab, target: Target) -> Iterator[Attempt]:
    yield _at_gateway(lab, target, "/api/teas", "drinker", lab.signed_in(target, "guest"), 403)


@group.case("A user on an administrator's route", "RFC 6750 §3.1")
def lesser_role(lab: Lab, target: Target) -> Iterator[Attempt]:
    for path in ("/api/admin", "/api/identity/roles") if target.trade else ("/api/admin",):
        yield _at_gateway(lab, target, path, "administrator", lab.signed_in(target, "drinker"), 403)


@group.case("Another client's role of the same name", "RFC 9068 §2.2.3")
def namesake_role(lab: Lab, target: Target) -> Iterator[Attempt]:
    def make() -> Visitor:
        client = lab.new_client(None, standardFlowEnabled=False)
        for name in ("admin", "tea_admin"):
            lab.admin.request("POST", f"/clients/{lab.admin.find_client(client)['id']}/roles", {"name": name})
        return lab.new_visitor(lab.new_user("guest", f"{client}:admin", f"{client}:tea_admin"))

    namesake = lab.sign_in(target, lab.once("namesake", make))
    yield _at_gateway(lab, target, "/api/teas", "administrator", namesake, 403)


@group.case("Going around the gateway", "RFC 9700 §2.3")
def around_the_gateway(lab: Lab, target: Target) -> Iterator[Attempt]:
    for door in service_doors(lab, target):
        yield pair(door.where, door.show(door.token), lab.http.get(door.url))


@group.case("Going around the gateway with a missing role", "RFC 9700 §2.3")
def around_without_role(lab: Lab, target: Target) -> Iterator[Attempt]:
    good, bad = (
        lab.http.get(f"{target.tea}/api/teas", headers=bearer(token_for(lab, target, "tea", kind)))
        for kind in ("drinker", "guest")
    )
    yield pair("tea", good, bad, (403,))


@group.case("Headers that claim an identity", "RFC 9700 §4.13")
def identity_headers(lab: Lab, target: Target) -> Iterator[Attempt]:
    user = lab.user("administrator")
    claimed = {
        "X-Teapot-Subject": user.id,
        "X-Teapot-Name": user.username,
        "X-Teapot-Roles": "realm:tea_admin",
        "X-Forwarded-User": user.username,
        "X-Auth-Request-User": user.username,
    }
    yield _at_gateway(lab, target, "/helloauth", "drinker", claimed, 401)
    for door in service_doors(lab, target):
        yield pair(door.where, door.show(door.token), lab.http.get(door.url, headers=claimed))


@group.case("A path that climbs out of a public route", "RFC 3986 §5.2.4")
def path_traversal(lab: Lab, target: Target) -> Iterator[Attempt]:
    if target.is_control:  # it has no route to climb into, and refuses these as malformed
        return
    good = lab.http.get(f"{target.gateway}/hellotea/noauth")
    for climb in ("/../../api/teas", "/%2e%2e/%2e%2e/api/teas", "%2f..%2f..%2fapi%2fteas", "/..;/..;/api/teas"):
        # httpx would resolve the dots itself.
        bad = lab.http.get(target.gateway, extensions={"target": f"/hellotea/noauth{climb}".encode()})
        yield pair(f"gateway {climb}", good, bad, (400, 401))

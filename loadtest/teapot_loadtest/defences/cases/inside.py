"""Internal tokens, and who may get one."""

import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jwt

from teapot_loadtest.defences import forgery
from teapot_loadtest.defences.case import Attempt, Group, pair
from teapot_loadtest.defences.doors import gateway_door, inside_token, service_doors
from teapot_loadtest.defences.lab import Lab, bearer
from teapot_loadtest.defences.oauth import SetupError, expect
from teapot_loadtest.defences.target import Target
from teapot_loadtest.defences.watch import until_refused

group = Group("Internal tokens", lambda target: target.trade)

_ROTATION_LIMIT_SECONDS = 20


@group.case("A token that is bound to no key", "RFC 9700 §2.2.1")
def unbound_token(lab: Lab, target: Target) -> Iterator[Attempt]:
    door, unbound = gateway_door(lab, target), lab.access_token("drinker")
    for headers in (bearer(unbound), door.headers(unbound)):
        yield pair("gateway", door.show(door.token), lab.http.get(door.url, headers=headers))


@group.case("An external token at a service", "RFC 9068 §4")
def outside_token_inside(lab: Lab, target: Target) -> Iterator[Attempt]:
    for door in service_doors(lab, target):
        yield pair(door.where, door.show(door.token), door.show(lab.access_token("drinker")))


@group.case("An internal token at the gateway", "RFC 9068 §4")
def inside_token_outside(lab: Lab, target: Target) -> Iterator[Attempt]:
    door, inside = gateway_door(lab, target), inside_token(lab, target, "tea")
    for headers in (bearer(inside), door.headers(inside)):
        yield pair("gateway", door.show(door.token), lab.http.get(door.url, headers=headers))


@group.case("Tea's internal token at milk, and milk's at tea", "RFC 9700 §4.10.2")
def another_services_token(lab: Lab, target: Target) -> Iterator[Attempt]:
    tea, milk = service_doors(lab, target)
    for door, other in ((milk, tea), (tea, milk)):
        yield pair(door.where, door.show(door.token), door.show(other.token))


@group.case("A locked user, one second later, on every replica", "RFC 7009 §3", "timed")
def locked_user(lab: Lab, target: Target) -> Iterator[Attempt]:
    administrator, user = lab.signed_in(target, "administrator"), lab.new_user("drinker")
    headers = lab.sign_in(target, lab.new_visitor(user))
    calls = [partial(lab.http.get, f"{gateway}/api/teas", headers=headers) for gateway in target.gateways]
    before = [call() for call in calls]  # now every replica has an internal token in its cache
    url = f"{target.gateway}/api/identity/users/{user.id}"
    expect(lab.http.patch(url, json={"state": "LOCKED"}, headers=administrator))
    with ThreadPoolExecutor(len(calls)) as pool:
        after = list(pool.map(partial(until_refused, limit=1), calls))
    for number, (good, (bad, seconds)) in enumerate(zip(before, after, strict=True), 1):
        note = f"replica {number} " + (f"served them for {seconds:.2f} s more" if seconds else "served them no more")
        yield pair(f"gateway {number}", good, bad, (401, 403), note)


@group.case("A forged key while the internal keys rotate under load", "OpenID Connect Core §10.1.1", "waits")
def key_rotation(lab: Lab, target: Target) -> Iterator[Attempt]:
    """The good half is the load: no request may fail before, during or after the change of keys."""
    headers, administrator = lab.signed_in(target, "drinker"), lab.signed_in(target, "administrator")
    old_key = jwt.get_unverified_header(inside_token(lab, target, "tea"))["kid"]
    stop_at, statuses = time.monotonic() + _ROTATION_LIMIT_SECONDS, list[int]()

    def through_gateways() -> None:
        while time.monotonic() < stop_at:
            for gateway in target.gateways:
                statuses.append(lab.http.get(f"{gateway}/api/teas/sencha", headers=headers).status_code)

    def with_new_tokens() -> None:  # the gateways' caches would hide the new key for a minute
        while time.monotonic() < stop_at:
            statuses.extend(door.show(door.token).status_code for door in service_doors(lab, target))

    with ThreadPoolExecutor(2) as pool:
        loads = [pool.submit(through_gateways), pool.submit(with_new_tokens)]
        try:
            expect(lab.http.post(f"{target.gateway}/api/identity/keys", headers=administrator))
            while jwt.get_unverified_header(inside_token(lab, target, "tea"))["kid"] == old_key:
                if time.monotonic() > stop_at:
                    raise SetupError(f"the new key did not sign within {_ROTATION_LIMIT_SECONDS} s")
                time.sleep(0.2)
        finally:
            stop_at = time.monotonic() + 1
    for finished in loads:
        finished.result()
    failures = Counter(status for status in statuses if status != 200)
    tea = service_doors(lab, target)[0]
    bad = tea.show(forgery.signed_by_stranger(tea.token)).status_code
    note = f"{failures.total()} of {len(statuses)} requests failed during the rotation"
    yield Attempt("tea", next(iter(failures), 200), bad, bool(statuses) and not failures, bad == 401, note)

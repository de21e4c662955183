"""Tokens that must open no door."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import httpx

from teapot_loadtest.defences import decoys, forgery
from teapot_loadtest.defences.case import Attempt, Group, pair
from teapot_loadtest.defences.doors import Door, doors
from teapot_loadtest.defences.lab import Lab, bearer
from teapot_loadtest.defences.oauth import expect
from teapot_loadtest.defences.target import Target

group = Group("Tokens")

_GRACE_SECONDS = 6  # the default leeway for clocks, and a second


def _challenged(door: Door, good: httpx.Response, bad: httpx.Response) -> Attempt:
    attempt = pair(door.where, good, bad)
    if attempt.refused and "WWW-Authenticate" not in bad.headers:
        return replace(attempt, refused=False, note=f"{door.where} sent no WWW-Authenticate")
    return attempt


def at_each_door(lab: Lab, target: Target, bad_token: Callable[[Door], str]) -> Iterator[Attempt]:
    for door in doors(lab, target):
        # The good token goes first: a cache that confuses the two must be caught.
        yield _challenged(door, door.show(door.token), door.show(bad_token(door)))


@group.case("Text that is no token", "RFC 6750 §3.1")
def malformed_token(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda _: "not.a.token")


@group.case("An ID token as access token", "RFC 9068 §4")
def id_token(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: decoys.id_token(lab, door.key))


@group.case("A refresh token as access token", "RFC 9068 §4")
def refresh_token(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: decoys.refresh_token(lab, door.key))


@group.case("A logout token as access token", "RFC 9068 §4")
def logout_token(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: decoys.logout_token(lab, door.key))


@group.case("An altered payload", "RFC 9068 §4")
def altered_payload(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: forgery.altered(door.token))


@group.case("The signature cut off", "RFC 9068 §4")
def no_signature(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: door.token.rpartition(".")[0] + ".")


@group.case("alg: none", "RFC 9068 §4")
def alg_none(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: forgery.unsigned(door.token))


@group.case("The public key as an HMAC secret", "RFC 8725 §2.1")
def public_key_as_secret(lab: Lab, target: Target) -> Iterator[Attempt]:
    def forge(door: Door) -> str:
        return forgery.keyed_with_public_key(door.token, expect(lab.http.get(door.key_set_url)).json())

    return at_each_door(lab, target, forge)


@group.case("An unknown key", "RFC 9068 §4")
def unknown_key(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: forgery.signed_by_stranger(door.token, kid="unknown"))


@group.case("Another key under the real key's id", "RFC 9068 §4")
def borrowed_key_id(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: forgery.signed_by_stranger(door.token))


@group.case("A token that brings its own key", "RFC 9068 §4")
def embedded_key(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: forgery.signed_by_stranger(door.token, embed_key=True))


@group.case("Another realm's token", "RFC 9068 §4")
def another_realm(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: decoys.from_another_realm(lab, door.key))


@group.case("A token for another audience", "RFC 9700 §2.3")
def another_audience(lab: Lab, target: Target) -> Iterator[Attempt]:
    return at_each_door(lab, target, lambda door: decoys.for_another_audience(lab, door.key))


@group.case("An expired token that was accepted before", "RFC 9068 §4", "waits")
def expired(lab: Lab, target: Target) -> Iterator[Attempt]:
    # Services that take internal tokens would refuse this one on any day.
    outer = [door for door in doors(lab, target) if door.key or not target.trade]
    token = decoys.short_lived(lab, outer[0].key)
    while_fresh = [door.show(token) for door in outer]
    time.sleep(max(0, min(forgery.claims_of(token)["exp"] - time.time(), decoys.SHORT_LIFE_SECONDS) + _GRACE_SECONDS))
    for door, good in zip(outer, while_fresh, strict=True):
        yield _challenged(door, good, door.show(token))


@group.case("A token in the query", "RFC 9700 §4.3.2")
def token_in_query(lab: Lab, target: Target) -> Iterator[Attempt]:
    for door in doors(lab, target):
        proof = {name: value for name, value in door.headers(door.token).items() if name != "Authorization"}
        bad = door.send(proof, {"access_token": door.token})
        yield pair(door.where, door.show(door.token), bad, (400, 401))


@group.case("Two Authorization headers", "RFC 6750 §3.1")
def two_tokens(lab: Lab, target: Target) -> Iterator[Attempt]:
    if target.is_control:  # its gateway refuses this as malformed
        return
    for door in doors(lab, target):
        headers = [*door.headers(door.token).items(), *bearer(forgery.altered(door.token)).items()]
        yield pair(door.where, door.show(door.token), door.send(headers), (400, 401))


@group.case("A DPoP token without its key, as a bearer token", "RFC 9449 §7.2")
def bound_token_as_bearer(lab: Lab, target: Target) -> Iterator[Attempt]:
    for door in doors(lab, target):
        bad = door.send(bearer(decoys.bound(lab)))
        yield _challenged(door, door.show(door.token), bad)

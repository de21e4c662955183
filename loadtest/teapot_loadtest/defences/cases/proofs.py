"""DPoP proofs that must open no door."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from teapot_loadtest.defences import forgery
from teapot_loadtest.defences.case import Attempt, Group, pair
from teapot_loadtest.defences.doors import Door, proof_doors
from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.defences.oauth import expect
from teapot_loadtest.defences.target import Target

group = Group("DPoP", lambda target: target.trade or target.relays_proofs)


def _with_proofs(lab: Lab, target: Target, *proofs: Callable[[Door], str]) -> Iterator[Attempt]:
    for door in proof_doors(lab, target):
        for proof in proofs:
            bad = lab.http.get(door.url, headers=door.headers(door.token) | {"DPoP": proof(door)})
            yield pair(door.where, door.show(door.token), bad)


@group.case("A DPoP token without its key, with another key's proof", "RFC 9449 §7.1")
def proof_by_another_key(lab: Lab, target: Target) -> Iterator[Attempt]:
    return _with_proofs(lab, target, lambda door: forgery.ProofKey().proof("GET", door.proved_url, door.token))


@group.case("A proof for another method, address or token", "RFC 9449 §4.3")
def proof_for_another_request(lab: Lab, target: Target) -> Iterator[Attempt]:
    return _with_proofs(
        lab,
        target,
        lambda door: lab.key.proof("POST", door.proved_url, door.token),
        lambda door: lab.key.proof("GET", f"{target.gateway}/api/teas", door.token),
        lambda door: lab.key.proof("POST", f"{target.gateway}/api/cups", door.token),  # good at milk for a pouring
        lambda door: lab.key.proof("GET", door.proved_url, lab.access_token("guest", bound=True)),
    )


@group.case("A proof that is an hour old", "RFC 9449 §11.1")
def old_proof(lab: Lab, target: Target) -> Iterator[Attempt]:
    return _with_proofs(lab, target, lambda door: lab.key.proof("GET", door.proved_url, door.token, age=3600))


@group.case("A proof used again, on any replica", "RFC 9449 §11.1")
def replayed_proof(lab: Lab, target: Target) -> Iterator[Attempt]:
    gateway, *services = proof_doors(lab, target)
    replicas = [
        replace(gateway, where=f"gateway {number}", url=f"{url}/helloauth", public_url=gateway.proved_url)
        for number, url in enumerate(target.gateways, 1)
    ]
    for doors in (replicas, *([door] for door in services)):
        expect(lab.http.get(doors[0].url, headers=(spent := doors[0].headers(doors[0].token))))
        for door in doors:
            yield pair(door.where, door.show(door.token), lab.http.get(door.url, headers=spent))

"""The order of a comparison: start, sign in, warm up, then measure in shuffled rounds."""

import random
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from teapot_loadtest.keycloak import KeycloakAdmin
from teapot_loadtest.peers import contenders, endurance, overhead, tools
from teapot_loadtest.peers._settling import SAMPLE_SECONDS, settle
from teapot_loadtest.peers.contenders import Contender
from teapot_loadtest.peers.load import Load, load, require_guarded
from teapot_loadtest.peers.realm import Realm, temporary_realm
from teapot_loadtest.peers.results import (
    CACHE_OFF,
    CREDENTIALS,
    OURS,
    SHIPPED,
    SMALL_CACHE,
    Entry,
    Plan,
    Results,
    Sample,
    Series,
)
from teapot_loadtest.peers.rig import Rig, two_cores
from teapot_loadtest.peers.tools import PeerError, Say, Tool
from teapot_loadtest.peers.turns import take_turns
from teapot_loadtest.peers.workloads import BARE, WORKLOADS

_GATEWAYS = {
    OURS: contenders.teapot,
    "oauth2-proxy": contenders.oauth2_proxy,
    "mod_auth_openidc": contenders.mod_auth_openidc,
    "spring": contenders.spring,
    "envoy": contenders.envoy,
    "haproxy": contenders.haproxy,
}
PEERS = tuple(name for name in _GATEWAYS if name != OURS)
_JVM = "spring"
_CLOSE_SECOND = 0.85  # a session store this near to its gateway's best stays in, since a short trial can err


def prepare(plan: Plan, cache: Path, valkey: Path, fetch_envoy: Callable[[], Path], say: Say) -> dict[str, Tool]:
    """Find or build every program, and name all that are missing at once."""
    if unknown := [name for name in plan.peers if name not in _GATEWAYS]:
        raise PeerError(f"There is no peer {unknown[0]!r}. Choose from {', '.join(PEERS)}.")
    two_cores()
    finders: dict[str, Callable[[], Tool]] = {
        "wrk": tools.wrk,
        "nginx": tools.nginx,
        "valkey": lambda: tools.valkey(valkey),
        OURS: tools.teapot,
        "oauth2-proxy": lambda: tools.oauth2_proxy(cache, say),
        "mod_auth_openidc": tools.mod_auth_openidc,
        "spring": lambda: tools.spring(cache, say),
        "envoy": lambda: tools.envoy(fetch_envoy()),
        "haproxy": tools.haproxy,
    }
    found, problems = {}, []
    for name in ("wrk", "nginx", "valkey", OURS, *plan.peers):
        try:
            found[name] = finders[name]()
        except PeerError as error:
            problems.append(str(error))
    if problems:
        raise PeerError("\n".join(problems))
    return found


def measure(results: Results, programs: Mapping[str, Tool], keycloak: KeycloakAdmin, say: Say) -> None:
    """Carry out `results.plan`. `results` fills as the run goes, so an interrupted run keeps what it measured."""
    plan, start = results.plan, time.monotonic()
    try:
        with (
            tempfile.TemporaryDirectory(prefix="teapot-peers-") as folder,
            closing(Rig(Path(folder), programs)) as rig,
            temporary_realm(keycloak, rig) as realm,
        ):
            say("Starting the gateways")
            rig.values["users"] = plan.users
            field = _start(rig, realm, plan)
            field = _drop_slow_stores(rig, field, results)
            say(f"Signing in {plan.users:,} users, and warming up")
            realm.sign_in(field, plan.users)
            _warm_up(rig, field, results, say)
            say("Comparing the gateways under each workload, in turns")
            _workloads(rig, field, results)
            if not plan.only_workloads:
                _bare_gets(rig, field, results, say)
            results.complete = True
    finally:
        results.seconds = time.monotonic() - start


def _start(rig: Rig, realm: Realm, plan: Plan) -> list[Contender]:
    contenders.start_shared(rig)
    field = [one for name, start in _GATEWAYS.items() if name in rig.tools for one in start(rig)]
    for contender in field:
        contender.server.wait()
    if plan.only_workloads:
        field = [one for one in field if one.entry.credential == "bearer"]
    realm.sign_in(field, 1)
    for contender in field:
        require_guarded(contender)
    return field


def _drop_slow_stores(rig: Rig, field: Sequence[Contender], results: Results) -> list[Contender]:
    trials = results.store_trials
    for contender in field:
        if contender.entry.variant.endswith(" store"):
            load(rig, contender, 1, 1)
            trials.append(Series(contender.entry, 1, [load(rig, contender, 1, results.plan.seconds)]))
    slow = {
        trial.entry
        for trial in trials
        for other in trials
        if other.entry.gateway == trial.entry.gateway and trial.rate < other.rate * _CLOSE_SECOND
    }
    # A cookie costs the same for any number of users, so it may yet win when the other stores are full.
    return [one for one in field if one.entry not in slow or one.entry.variant == "cookie store"]


def _warm_up(rig: Rig, field: Sequence[Contender], results: Results, say: Say) -> None:
    plan = results.plan
    if jvm := {one.entry: one for one in field if one.entry.gateway == _JVM}:
        say(f"Loading {_JVM} until its JVM has settled, for at most {plan.jvm_warm_up_seconds} s")
        workloads = {workload.name: workload for workload in WORKLOADS}
        # Each workload runs code that the others leave uncompiled.
        results.warm_up += [
            Series(entry, plan.users, workload=name)
            for entry in jvm
            for name in (workloads if entry.credential == "bearer" else [BARE.name])
        ]

        def sample(series: Series) -> Sample:
            with Load(rig, jvm[series.entry], plan.users, SAMPLE_SECONDS, workloads[series.workload]) as running:
                return running.finish()

        if not settle(results.warm_up, sample, plan.jvm_warm_up_seconds):
            results.not_settled.append(_JVM)
    for contender in field:
        load(rig, contender, plan.users, 1)


def _workloads(rig: Rig, field: Sequence[Contender], results: Results) -> None:
    plan, bearers = results.plan, [one for one in field if one.entry.credential == "bearer"]
    references = list(contenders.references(rig, next(one.headers for one in bearers if one.entry == SHIPPED)))
    for contender in references:
        contender.server.wait()
        require_guarded(contender)
        load(rig, contender, plan.users, 1)
    for workload in WORKLOADS:
        # A cache's size adds the same to every workload, so one shows it.
        left_out = () if workload is BARE else (CACHE_OFF, SMALL_CACHE)
        group = [one for one in (*bearers, *references) if one.entry.variant not in left_out]
        cells = [(one, Series(one.entry, plan.users, workload=workload.name)) for one in group]
        results.workloads += [series for _, series in cells]
        for _ in range(plan.rounds):
            take_turns(rig, cells, plan.seconds, workload)
    for contender in references:
        contender.server.stop()


def _bare_gets(rig: Rig, field: Sequence[Contender], results: Results, say: Say) -> None:
    plan = results.plan
    _rounds(rig, field, results, say)
    say("Comparing our gateway with its peers, in turns")
    _beside_peers(rig, field, results)
    say("Comparing it with mode none, in turns")
    by_entry = {one.entry: one for one in field}
    ours = by_entry[Entry(OURS, "cookie")]
    overhead.compare_with_none(rig, by_entry[Entry(OURS, "bearer")], ours, results)
    if plan.soak_requests:
        say(f"Watching memory over {plan.soak_requests:,} requests")
        endurance.soak(rig, ours, results)
    if plan.stored_logins:
        say(f"Filling the store with {plan.stored_logins:,} sessions")
        endurance.compare_stores(rig, ours, results)


def _rounds(rig: Rig, field: Sequence[Contender], results: Results, say: Say) -> None:
    plan = results.plan

    def crowds(entry: Entry) -> list[int]:
        if entry.credential == "none":
            return [1]
        return [plan.users] if entry.variant == CACHE_OFF else plan.crowds

    cells = [(one, Series(one.entry, users)) for one in field for users in crowds(one.entry)]
    results.rounds += [series for _, series in cells]
    order = random.Random(0)  # noqa: S311 - a repeatable order, not a secret
    for number in range(1, plan.rounds + 1):
        say(f"Round {number} of {plan.rounds}: {len(cells) * plan.seconds} s")
        for contender, series in order.sample(cells, len(cells)):
            series.samples.append(load(rig, contender, series.users, plan.seconds))


def _beside_peers(rig: Rig, field: Sequence[Contender], results: Results) -> None:
    for credential in CREDENTIALS:
        group = [one for one in field if one.entry.credential == credential and one.entry.variant != CACHE_OFF]
        if len(group) > 1:
            _in_turns(rig, group, results)


def _in_turns(rig: Rig, group: Sequence[Contender], results: Results) -> None:
    plan = results.plan
    for users in plan.crowds:
        cells = [(one, Series(one.entry, users)) for one in group]
        results.beside_peers += [series for _, series in cells]
        for _ in range(plan.rounds):
            take_turns(rig, cells, plan.seconds)

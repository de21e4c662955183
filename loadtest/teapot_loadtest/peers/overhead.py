"""What security adds to our gateway's CPU time, over mode none."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from teapot_loadtest.peers.contenders import Contender, start_teapot
from teapot_loadtest.peers.load import load, require_guarded
from teapot_loadtest.peers.results import RELAYING, UNSECURED, Results, Series
from teapot_loadtest.peers.rig import Rig
from teapot_loadtest.peers.turns import take_turns


def compare_with_none(rig: Rig, bearer: Contender, cookie: Contender, results: Results) -> None:
    """Each round has processes of its own. Two starts of one gateway can differ by 3% for as long as they run."""
    plan, entries = results.plan, (UNSECURED, RELAYING, bearer.entry, cookie.entry)
    by_crowd = [[Series(entry, users) for entry in entries] for users in plan.crowds]
    results.beside_none += [series for crowd in by_crowd for series in crowd]
    for _ in range(plan.rounds):
        with _started_anew(rig, bearer, cookie, plan.users) as group:
            for crowd in by_crowd:
                take_turns(rig, list(zip(group, crowd, strict=True)), plan.seconds)


@contextmanager
def _started_anew(rig: Rig, bearer: Contender, cookie: Contender, users: int) -> Iterator[Sequence[Contender]]:
    group = [
        Contender(UNSECURED, start_teapot(rig, "none")),
        # Tells the cost of carrying a token's bytes from the cost of checking it.
        Contender(RELAYING, start_teapot(rig, "none"), headers=bearer.headers),
        Contender(bearer.entry, start_teapot(rig, "bearer"), headers=bearer.headers),
        Contender(cookie.entry, start_teapot(rig, "cookie", public_port=cookie.server.port), headers=cookie.headers),
    ]
    with ExitStack() as stack:
        for contender in group:
            stack.callback(contender.server.stop)
            contender.server.wait()
        for contender in group:
            require_guarded(contender)
            _warm_up(rig, contender, users)
        yield group


def _warm_up(rig: Rig, contender: Contender, users: int) -> None:
    """Until one run has reached every user, so that all are in the cache. A slow machine gets a longer run."""
    for seconds in (1, 4, 16):
        if load(rig, contender, users, seconds).served >= users:
            return

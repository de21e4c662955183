"""The kitchen's bad tokens at one of a project's doors, and what it means if one gets in."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import httpx

from teapot_loadtest._project import trials
from teapot_loadtest._project.access import Place
from teapot_loadtest._project.description import Request
from teapot_loadtest._project.lab import NO_ANSWER, PERSON, AccountLab, send
from teapot_loadtest._project.trials import GATEWAY, REFUSALS, Rule, Trial, is_error, is_refusal
from teapot_loadtest.defences import decoys, forgery
from teapot_loadtest.defences.case import Attempt, Case
from teapot_loadtest.defences.cases import tokens
from teapot_loadtest.defences.doors import Door, OneDoor
from teapot_loadtest.defences.lab import Headers, Lab
from teapot_loadtest.defences.runner import TROUBLE, cause_of
from teapot_loadtest.defences.target import Target

MAX_LEEWAY_SECONDS = 60  # Spring Security's default

_SIGNATURE = Rule(
    "signature",
    "A token that the provider did not sign is accepted",
    "The signature is verified with a key that the issuer publishes (RFC 9068 §4).",
    "Verify the token, do not just decode it. Take keys only from the key set of ${issuer}, never from the token.",
)
_ALGORITHM = Rule(
    "algorithm",
    "A token chooses how it is verified",
    "The service fixes the algorithm, and never accepts `none` (RFC 8725 §3.1, RFC 9068 §4).",
    "Give the token library a fixed list of algorithms, such as RS256 alone.",
)
_TYPE = Rule(
    "token-type",
    "Another kind of token is accepted as an access token",
    "An access token has `typ: at+jwt` in its header, and any other type is refused (RFC 9068 §4).",
    "Check the header's typ. An ID token has the same issuer and signature, and can have the same audience.",
)
_ISSUER = Rule(
    "issuer",
    "Another issuer's token is accepted",
    "The claim `iss` equals the one issuer that the service trusts (RFC 9068 §4).",
    "Give the token library ${issuer}, and never fetch keys from the address in a token.",
)
_AUDIENCE = Rule(
    "audience",
    "A token for another audience is accepted",
    "The claim `aud` names this service (RFC 9068 §4, RFC 9700 §2.3).",
    "Give the token library ${audience}. Many libraries check no audience unless they are given one.",
)
_EXPIRY = Rule(
    "expiry",
    "An expired token is accepted",
    "A token is refused after the time in its claim `exp` (RFC 9068 §4).",
    f"Turn on the library's check of exp, with at most {MAX_LEEWAY_SECONDS} s of leeway. A cache of verified tokens "
    "must check it too.",
)
_QUERY = Rule(
    "token-in-query",
    "A token in the query is accepted",
    "Tokens stay out of addresses, which end up in logs and in the browser's history (RFC 9700 §4.3.2).",
    "Read the token only from the Authorization header.",
)
# A sound service on an ordinary library does these two, and the gateway in front of it does not.
_TWO_HEADERS = Rule(
    "two-headers",
    "A request with two Authorization headers is served",
    "A request with more than one token is invalid (RFC 6750 §3.1).",
    "Refuse it, if a proxy in front of the service could read the other header. Teapot's gateway refuses it.",
    is_warning=True,
)
_BOUND = Rule(
    "bound-token",
    "A DPoP token is accepted without its key",
    "A token that is bound to a key is not a bearer token (RFC 9449 §7.2).",
    "If your clients use DPoP and can reach the service without the gateway, check the proof there too.",
    is_warning=True,
)
_RULES = {
    "id-token": _TYPE,
    "refresh-token": _TYPE,
    "logout-token": _TYPE,
    "alg-none": _ALGORITHM,
    "public-key-as-secret": _ALGORITHM,
    "another-realm": _ISSUER,
    "another-audience": _AUDIENCE,
    "expired": _EXPIRY,
    "long-expired": _EXPIRY,
    "token-in-query": _QUERY,
    "two-tokens": _TWO_HEADERS,
    "bound-token-as-bearer": _BOUND,
}


def _long_expired(lab: Lab, target: Target) -> Iterator[Attempt]:
    return tokens.at_each_door(lab, target, lambda _: decoys.long_expired(lab))


LONG_EXPIRED = Case("long-expired", "Tokens", "A token that expired an hour ago", "RFC 9068 §4", "quick", _long_expired)
CASES = [*tokens.group.cases, LONG_EXPIRED]


@dataclass(frozen=True, kw_only=True)
class _Door(Door):
    request: Request
    shown: list[str] = field(default_factory=list, repr=False)

    def show(self, token: str) -> httpx.Response:
        self.shown.append(token)
        return super().show(token)

    def send(self, headers: Headers | list[tuple[str, str]], query: dict[str, str] | None = None) -> httpx.Response:
        url = httpx.URL(self.url)
        try:
            return send(self.http, url.copy_merge_params(query) if query else url, self.request, headers)
        except httpx.TransportError:
            return httpx.Response(NO_ANSWER)


def attempt(case: Case, lab: AccountLab, place: Place, request: Request) -> Trial:
    """`request` is one that `place` refuses without a credential, and lets the lab's account make."""
    sent = place.describe(request, f'with the bad token "{case.title}"')
    trial = Trial("token", place.configuration, place.name, case.title, sent)
    try:
        token, keys = lab.access_token(PERSON), lab.provider.endpoint("certs")
        door = _Door(place.name, place.url + request.path, token, keys, lab.http, request=request)
        [tried] = case.trial(lab, OneDoor(place.configuration, "resource-server", (place.url,), "", "", door=door))
        good, bad = tried.good, tried.bad
        if case.id == "expired" and place.name != GATEWAY and not _is_refused(good, bad) and not is_error(bad):
            bad = _after_the_leeway(door)
    except TROUBLE as error:
        return replace(trial, broken=trials.NOT_TESTED, note=cause_of(error))
    if good in REFUSALS or is_error(good):
        return replace(trial, status=bad, broken=trials.NOT_TESTED, note=f"the good token beside it got {good}")
    if _is_refused(good, bad):
        return replace(trial, status=bad)
    rule = trials.ERROR if is_error(bad) else _RULES.get(case.id, _SIGNATURE)
    rule = replace(rule, is_warning=False) if place.name == GATEWAY else rule
    return replace(trial, status=bad, broken=rule, note=f"a good token got {good}")


def _is_refused(good: int, bad: int) -> bool:
    """Some libraries treat a bad token as invalid input."""
    return is_refusal(bad, [good]) or (bad in (400, 422) and bad != good)


def _after_the_leeway(door: _Door) -> int:
    expired = door.shown[-1]
    time.sleep(max(0, forgery.claims_of(expired)["exp"] + MAX_LEEWAY_SECONDS + 2 - time.time()))
    return door.show(expired).status_code

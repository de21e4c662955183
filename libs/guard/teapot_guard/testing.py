"""For an application's tests: an identity provider that signs real tokens and needs no network."""

import base64
import json
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self
from urllib.parse import parse_qsl, unquote_plus

import httpx
import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from jwt.utils import base64url_encode

from teapot_guard.cache import CallerCache
from teapot_guard.caller import Caller
from teapot_guard.guard import Guard
from teapot_guard.introspection import IntrospectionVerifier
from teapot_guard.provider import Provider
from teapot_guard.roles import RoleMapping
from teapot_guard.verifier import JWTVerifier

__all__ = ["MockProvider"]

_CURVES = {"ES256": ec.SECP256R1(), "ES384": ec.SECP384R1(), "ES512": ec.SECP521R1()}
_LIFETIME_SECONDS = 300
_DISCOVERY = "/.well-known/openid-configuration"


class MockProvider:
    """A provider for tests, which serves discovery, keys, introspection, token exchange and client credentials.

    It does not check any client's credentials.
    """

    def __init__(
        self, issuer: str = "https://provider.test", audience: str = "api", *, algorithm: str = "ES256"
    ) -> None:
        if algorithm not in _CURVES and not algorithm.startswith(("RS", "PS")):
            raise ValueError("algorithm must be one of the ES, RS or PS kind")
        self.issuer = issuer
        self.audience = audience
        #: While this is False, every call to the provider fails.
        self.available = True
        #: For `Provider(transport=...)`.
        self.transport = httpx.MockTransport(self._answer)
        self._algorithm = algorithm
        self._key, self._key_id = self._new_key(), secrets.token_hex(8)
        self._type = "at+jwt"
        self._audience_claim = "aud"
        self._required_claims: dict[str, Any] = {}
        self._revoked: set[str] = set()

    @classmethod
    @contextmanager
    def behind(cls, guard: Guard) -> Iterator[Self]:
        """Stands in for the provider of a guard that exists already, and makes tokens that fit the guard's options."""
        verifier = guard.verifier
        if not isinstance(verifier, JWTVerifier | IntrospectionVerifier):
            raise TypeError("the guard must have a JWTVerifier or an IntrospectionVerifier")
        real, rules, cache = verifier.provider, verifier.rules, verifier.cache
        algorithms = getattr(verifier, "algorithms", ["ES256"])
        mock = cls(real.issuer, rules.audience, algorithm="ES256" if "ES256" in algorithms else algorithms[0])
        mock._type = min(getattr(verifier, "types", [mock._type]))
        mock._audience_claim, mock._required_claims = rules.audience_claim, dict(rules.required_claims)
        # The object stays the same, since a `TokenExchange` may hold it too. No key or caller outlives the block.
        before = dict(vars(real))
        Provider.__init__(real, real.issuer, other_issuers=real.issuers[1:], transport=mock.transport)
        verifier.cache = CallerCache(cache.size)
        try:
            yield mock
        finally:
            real.keys.freshness.stop_timer()
            vars(real).update(before)
            verifier.cache = cache

    def guard(self, **options: Any) -> Guard:
        """A new guard that trusts this provider. `options` are those of `Guard.for_issuer`."""
        options = {"audience": self.audience, "transport": self.transport, **options}
        return Guard.for_issuer(self.issuer, **options)

    def token(
        self, subject: str = "ada", *, roles: Iterable[str] = (), scopes: Iterable[str] = (), **claims: Any
    ) -> str:
        """An access token, with roles such as `realm:clerk` in Keycloak's layout. A claim set to None is left out."""
        return self._signed(self._claims(subject, roles, scopes, claims))

    def headers(self, subject: str = "ada", **options: Any) -> dict[str, str]:
        """The `Authorization` header with `token(subject, **options)`."""
        return {"Authorization": f"Bearer {self.token(subject, **options)}"}

    def caller(self, subject: str = "ada", **options: Any) -> Caller:
        """The caller of `token(subject, **options)`, for `dependency_overrides` or a plain function."""
        token = self.token(subject, **options)
        return Caller.from_claims(jwt.decode(token, options={"verify_signature": False}), token, RoleMapping())

    def bad_tokens(
        self, subject: str = "ada", *, roles: Iterable[str] = (), scopes: Iterable[str] = (), **claims: Any
    ) -> dict[str, str]:
        """Tokens that must each get 401, by the name of their one flaw."""
        good, now = self._claims(subject, roles, scopes, claims), int(time.time())
        header, payload, signature = self._signed(good).split(".")
        id_claims = {name: value for name, value in good.items() if name not in self._required_claims}
        return {
            "expired": self._signed(good | {"iat": now - 7200, "exp": now - 3600}),
            "not_yet_valid": self._signed(good | {"nbf": now + 3600, "exp": now + 7200}),
            "wrong_issuer": self._signed(good | {"iss": "https://another-provider.test"}),
            "wrong_audience": self._signed(good | {self._audience_claim: "another-api"}),
            "wrong_signature": self._signed(good, key=self._new_key()),
            "unknown_key": self._signed(good, key=self._new_key(), kid="unknown"),
            "altered": f"{header}.{_segment(good | {'sub': f'not-{subject}'})}.{signature}",
            "unsigned": f"{_segment({'alg': 'none', 'typ': self._type})}.{payload}.",
            "id_token": self._signed(id_claims | {"typ": "ID", "at_hash": "x"}, typ="JWT"),
            "bound_without_proof": self._signed(good | {"cnf": {"jkt": secrets.token_urlsafe(32)}}),
            "malformed": "not-a-token",
        }

    def revoke(self, token: str) -> None:
        """As after a logout: introspection and token exchange refuse the token. Its signature stays good."""
        self._revoked.add(token)

    def _claims(
        self, subject: str, roles: Iterable[str], scopes: Iterable[str], changes: Mapping[str, Any]
    ) -> dict[str, Any]:
        if isinstance(roles, str) or isinstance(scopes, str):
            raise ValueError("roles and scopes are lists, such as ['realm:clerk']")
        now = int(time.time())
        claims = {"iss": self.issuer, self._audience_claim: self.audience, "sub": subject, **self._required_claims}
        claims |= {"preferred_username": subject, "jti": secrets.token_urlsafe(12)}
        claims |= {"iat": now, "auth_time": now, "exp": now + _LIFETIME_SECONDS}
        claims["scope"] = " ".join(scopes) or claims.get("scope", "openid")
        for role in roles:
            namespace, colon, name = role.partition(":")
            if not colon:
                raise ValueError(f"a role is named NAMESPACE:ROLE, such as 'realm:{role}'")
            if namespace == "realm":
                holder = claims.setdefault("realm_access", {})
            else:
                holder = claims.setdefault("resource_access", {}).setdefault(namespace, {})
            holder.setdefault("roles", []).append(name)
        return {name: value for name, value in {**claims, **changes}.items() if value is not None}

    def _new_key(self) -> ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey:
        curve = _CURVES.get(self._algorithm)
        return ec.generate_private_key(curve) if curve else rsa.generate_private_key(65537, 2048)

    def _signed(self, claims: Mapping[str, Any], key: Any = None, **header: str) -> str:
        whole = {"typ": None if self._type == "none" else self._type, "kid": self._key_id, **header}
        return jwt.PyJWS().encode(json.dumps(claims).encode(), key or self._key, self._algorithm, whole)

    def _active(self, token: str) -> dict[str, Any] | None:
        try:
            claims = jwt.decode(token, self._key.public_key(), [self._algorithm], options={"verify_aud": False})
        except jwt.PyJWTError:
            return None
        return None if token in self._revoked else claims

    def _answer(self, request: httpx.Request) -> httpx.Response:
        if not self.available:
            raise httpx.ConnectError("The mock provider is unavailable.")
        base, form = self.issuer.rstrip("/"), dict(parse_qsl(request.content.decode()))
        if request.url.path.endswith(_DISCOVERY):
            endpoints = {"jwks_uri": "keys", "token_endpoint": "token", "introspection_endpoint": "introspect"}
            document = {name: f"{base}/{path}" for name, path in endpoints.items()}
            return httpx.Response(200, json={"issuer": self.issuer, **document})
        if request.method == "GET":
            jwk = jwt.get_algorithm_by_name(self._algorithm).to_jwk(self._key.public_key(), as_dict=True)
            return httpx.Response(200, json={"keys": [{**jwk, "kid": self._key_id}]})
        if "grant_type" in form:
            return self._issue(form, form.get("client_id") or _basic_name(request))
        claims = self._active(form.get("token", ""))
        return httpx.Response(
            200, json={"active": True, "token_type": "Bearer", **claims} if claims else {"active": False}
        )

    def _issue(self, form: Mapping[str, str], client_id: str) -> httpx.Response:
        own = form["grant_type"] == "client_credentials"
        claims = self._claims(client_id, (), (), {}) if own else self._active(form.get("subject_token", ""))
        if claims is None:
            return httpx.Response(400, json={"error": "invalid_request", "error_description": "Invalid token"})
        claims |= {self._audience_claim: form.get("audience", self.audience), "azp": client_id}
        claims |= {"scope": form.get("scope", claims.get("scope", "")), "jti": secrets.token_urlsafe(12)}
        seconds = claims.get("exp", 0) - int(time.time())
        return httpx.Response(
            200, json={"access_token": self._signed(claims), "token_type": "Bearer", "expires_in": seconds}
        )


def _segment(document: Mapping[str, Any]) -> str:
    return base64url_encode(json.dumps(document).encode()).decode()


def _basic_name(request: httpx.Request) -> str:
    encoded = request.headers.get("authorization", "").removeprefix("Basic ")
    return unquote_plus(base64.b64decode(encoded).decode().partition(":")[0])

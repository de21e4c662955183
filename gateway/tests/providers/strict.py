"""A provider that checks its client as the OpenID Foundation's conformance suite does, and can sign in any way."""

import hashlib
import json
import secrets
import time
from urllib.parse import urlencode

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from joserfc.jwk import ECKey

from gateway.tests.providers.mock import MockProvider, base64url


def new_key(algorithm, bits=2048):
    if algorithm == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    curves = {"ES256": ec.SECP256R1(), "ES384": ec.SECP384R1()}
    return ec.generate_private_key(curves[algorithm]) if algorithm in curves else rsa.generate_private_key(65537, bits)


def public_jwk(key, algorithm, **members):
    return jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key(), as_dict=True) | members


def key_file(path, key):
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    path.write_bytes(key.private_bytes(*form))
    return str(path)


class StrictProvider(MockProvider):
    """Binds tokens if it is sent a proof. `/accounts` is an API. Each nonce is good for one request, and only a refusal
    tells the next. A request that breaks a rule gets no answer.
    """

    def __init__(self, algorithm):
        self.usual_algorithm, self.client_key, self.used_ids = algorithm, new_key("PS256"), set()
        # All have the same key id, so a client must choose by the algorithm too.
        self.usual_keys = {name: new_key(name) for name in ("ES256", algorithm, "EdDSA")}
        super().__init__()

    def reset(self):
        super().reset()
        self.algorithm, self.key_id, self.keys = self.usual_algorithm, "one", dict(self.usual_keys)
        self.signing_key, self.other_keys, self.callback = None, [], {}
        self.nonces, self.scheme = {"authorization": "first", "resource": "other"}, "DPoP"

    def sign(self, claims, typ="JWT"):
        now = int(time.time())
        claims = {"iss": self.issuer, "sub": "ada", "iat": now, "exp": now + self.lifetime} | claims
        payload = json.dumps({name: value for name, value in claims.items() if value is not None}).encode()
        key = self.signing_key or self.keys.get(self.algorithm.replace("RS", self.usual_algorithm[:2]))
        return jwt.api_jws.encode(payload, key, self.algorithm, {"typ": typ} | self._key_id())

    def _key_id(self):
        return {"kid": self.key_id} if self.key_id else {}

    def access_token(self, asked):
        bound = {"cnf": {"jkt": asked["jkt"]}} if asked.get("jkt") else {}
        claims = {"aud": "shop-api", "jti": secrets.token_hex(8)} | bound | self.access_claims
        return self.sign(claims, "at+jwt")

    def at_keys(self, form, headers):
        listed = [public_jwk(key, name, **self._key_id()) for name, key in self.keys.items()]
        return 200, {"keys": self.other_keys + listed}

    def at_push(self, form, headers):
        assert self.knows_client(form, headers)
        key, refusal = self._proven("POST", "push", headers)
        assert key == form.get("dpop_jkt")
        return refusal or super().at_push(form, headers)

    def at_authorize(self, form, headers):
        assert "request_uri" not in form or set(form) == {"client_id", "request_uri"}
        address, _, query = super().at_authorize(form, headers)[1].partition("?")
        answer = dict(pair.split("=") for pair in query.split("&")) | {"iss": self.issuer} | self.callback
        return 302, f"{address}?{urlencode({name: value for name, value in answer.items() if value})}"

    def at_token(self, form, headers):
        key, refusal = self._proven("POST", "token", headers)
        if refusal:
            assert self.knows_client(form, headers)
            return refusal
        asked = self.grants.get(form.get("code") or form["refresh_token"], {})
        assert asked.get("dpop_jkt", key) == key
        asked["jkt"] = key
        status, tokens = super().at_token(form, headers)
        return status, tokens | ({"token_type": "DPoP"} | self.response if key and status == 200 else {})

    def at_userinfo(self, form, headers, endpoint="userinfo"):
        scheme, _, token = headers["authorization"].partition(" ")
        key, refusal = self._proven("GET", endpoint, headers, token)
        assert (scheme, key) == ("DPoP" if key else "Bearer", self.access_tokens[token]["jkt"])
        return refusal or (200, {"sub": "ada"} | self.user)

    def at_accounts(self, form, headers):
        self.interaction_id = headers.get("x-fapi-interaction-id")
        return self.at_userinfo(form, headers, "accounts")

    def knows_client(self, form, headers, client_id=None):
        if "client_assertion" not in form:
            return super().knows_client(form, headers, client_id)
        checks = {"require": ["exp", "iat", "jti"], "strict_aud": True}
        names = {"audience": self.issuer, "issuer": self.client_id, "subject": self.client_id}
        self._use(jwt.decode(form["client_assertion"], self.client_key.public_key(), ["PS256"], checks, **names))
        return True

    def _proven(self, method, endpoint, headers, token=None):
        """The thumbprint of the proof's key, and the reply if its nonce is wrong."""
        if not (proof := headers.get("dpop")):
            return None, None
        header = jwt.get_unverified_header(proof)
        assert (header["typ"], "d" in header["jwk"]) == ("dpop+jwt", False)
        claims = self._use(jwt.decode(proof, jwt.PyJWK(header["jwk"]), ["ES256"], {"require": ["iat", "jti"]}))
        hashed = token and base64url(hashlib.sha256(token.encode()).digest())
        assert (claims["htm"], claims["htu"], claims.get("ath")) == (method, f"{self.url}/{endpoint}", hashed)
        key, server = ECKey.import_key(header["jwk"]).thumbprint(), "resource" if token else "authorization"
        if (nonce := self.nonces.get(server)) is None:
            return key, None
        if claims.get("nonce") == nonce:
            self.nonces[server] = secrets.token_urlsafe()
            return key, None
        if token:
            return key, (401, {}, ("WWW-Authenticate", f'{self.scheme} error="use_dpop_nonce"'), ("DPoP-Nonce", nonce))
        return key, (400, {"error": "use_dpop_nonce"}, ("DPoP-Nonce", nonce))

    def _use(self, claims):
        assert claims["jti"] not in self.used_ids
        self.used_ids.add(claims["jti"])
        return claims

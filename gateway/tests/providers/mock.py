"""A small OpenID provider that signs anybody in at once. A test or a vendor's subclass changes how it behaves."""

import base64
import hashlib
import json
import secrets
import threading
import time
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus, urlencode, urlsplit

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa

SECRET = "a secret: with + odd % characters"
LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout"
NULL = object()  # a JSON null, since None leaves a member out


@cache
def _key():
    return rsa.generate_private_key(65537, 2048)


def _json(document):
    return json.dumps({name: value for name, value in document.items() if value is not None}, default=lambda _: None)


def base64url(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


class MockProvider(ThreadingHTTPServer):
    """Checks the client's secret and PKCE, and takes each code and refresh token once.

    Every endpoint that it names is its own, whatever `issuer` says.
    """

    daemon_threads = True
    request_queue_size = 256
    client_id = "shop"
    issuer = None  # its own address

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server_address[1]}"
        self.issuer = self.issuer or self.url
        self.discovery = {}
        self.grants, self.access_tokens = {}, {}
        self.reset()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        super().__exit__()

    def reset(self):
        self.requests, self.issued = [], []
        self.behind, self.lifetime = 0, 300  # seconds
        self.id_header, self.id_claims, self.access_claims, self.response, self.user = {}, {}, {}, {}, {}
        self.replies = {}  # by endpoint: (status, body), in place of its own

    def answer(self, path, form, headers):
        endpoint = path.rpartition("/")[2].replace("openid-configuration", "discovery")
        self.requests.append((endpoint, form))
        return self.replies.get(endpoint) or getattr(self, f"at_{endpoint}")(form, headers)

    def forms(self, endpoint):
        return [form for name, form in self.requests if name == endpoint]

    @property
    def refreshes(self):
        return sum(form["grant_type"] == "refresh_token" for form in self.forms("token"))

    def sign(self, claims, typ="JWT"):
        now = int(time.time()) - self.behind
        claims = {"iss": self.issuer, "sub": "ada", "iat": now, "exp": now + self.lifetime} | claims
        return jwt.api_jws.encode(_json(claims).encode(), _key(), "RS256", {"kid": "mock", "typ": typ})

    def id_token(self, asked):
        claims = {"aud": self.client_id, "nonce": asked.get("nonce"), "sid": asked["sid"]}
        return self.sign(claims | self.id_claims, **self.id_header)

    def access_token(self, asked):
        claims = {"aud": "shop-api", "scope": asked["scope"], "jti": secrets.token_hex(8)}
        return self.sign(claims | self.access_claims, "at+jwt")

    def gives_refresh_token(self, asked):
        return True

    def logout_token(self, typ="logout+jwt", **claims):
        usual = {"aud": self.client_id, "jti": secrets.token_hex(8), "events": {LOGOUT_EVENT: {}}}
        return self.sign(usual | claims, typ)

    def at_discovery(self, form, headers):
        names = {"authorization": "authorize", "end_session": "logout", "pushed_authorization_request": "push"}
        names |= {"token": "token", "userinfo": "userinfo", "introspection": "introspect"}
        endpoints = {f"{name}_endpoint": f"{self.url}/{path}" for name, path in names.items()}
        return 200, {"issuer": self.issuer, "jwks_uri": f"{self.url}/keys"} | endpoints | self.discovery

    def at_keys(self, form, headers):
        return 200, {"keys": [jwt.algorithms.RSAAlgorithm.to_jwk(_key().public_key(), as_dict=True) | {"kid": "mock"}]}

    def at_push(self, form, headers):
        self.grants[handle := secrets.token_hex(8)] = form
        return 201, {"request_uri": handle}

    def at_authorize(self, form, headers):
        asked = self.grants.pop(form["request_uri"]) if "request_uri" in form else form
        self.grants[code := secrets.token_hex(8)] = asked | {"sid": secrets.token_hex(8)}
        return 302, f"{asked['redirect_uri']}?{urlencode({'code': code, 'state': asked['state']})}"

    def at_token(self, form, headers):
        if not self.knows_client(form, headers):
            return 401, {"error": "invalid_client"}
        asked = self.grants.pop(form.get("code") or form.get("refresh_token"), None)
        if asked and "code" in form:
            challenge = base64url(hashlib.sha256(form["code_verifier"].encode()).digest())
            asked = (challenge, form["redirect_uri"]) == (asked["code_challenge"], asked["redirect_uri"]) and asked
        if not asked:
            return 400, {"error": "invalid_grant"}
        tokens = {"access_token": self.access_token(asked), "id_token": self.id_token(asked)}
        if self.gives_refresh_token(asked):
            tokens["refresh_token"] = secrets.token_hex(8)
            self.grants[tokens["refresh_token"]] = asked
        self.issued.append(tokens | {"token_type": "Bearer", "expires_in": self.lifetime} | self.response)
        self.access_tokens[self.issued[-1]["access_token"]] = asked
        return 200, self.issued[-1]

    def at_userinfo(self, form, headers):
        known = headers.get("authorization", "").removeprefix("Bearer ") in self.access_tokens
        return (200, {"sub": "ada"} | self.user) if known else (401, {})

    def at_revoke(self, form, headers):
        self.grants.pop(form["token"], None)
        return 200, {}

    def at_logout(self, form, headers):
        return 302, form["post_logout_redirect_uri"]

    def knows_client(self, form, headers, client_id=None):
        if "client_assertion" in form:
            return True  # The test reads it.
        if basic := headers.get("authorization"):
            method = "client_secret_basic"
            given = tuple(map(unquote_plus, base64.b64decode(basic.removeprefix("Basic ")).decode().split(":")))
        else:
            method, given = "client_secret_post", (form.get("client_id"), form.get("client_secret"))
        offered = self.discovery.get("token_endpoint_auth_methods_supported", [method])
        return method in offered and given == (client_id or self.client_id, SECRET)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address, provider = urlsplit(self.path), self.server
        form = dict(parse_qsl(self.rfile.read(int(self.headers.get("content-length", 0))).decode() or address.query))
        status, body, *headers = provider.answer(address.path, form, self.headers)
        self.send_response(status)
        for header in headers:
            self.send_header(*header)
        if status == 302:
            self.send_header("location", body)
        content = (body if isinstance(body, str) else _json(body)).encode()
        self.send_header("content-type", "application/jwt" if isinstance(body, str) else "application/json")
        self.send_header("content-length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_GET

    def log_message(self, *_):
        pass

"""Edits at the same time, the end of sessions, what users change themselves, and what expires."""

import base64
import hashlib
import html
import json
import re
import secrets
import time
from datetime import datetime, timedelta
from types import SimpleNamespace
from urllib.parse import quote

import pymongo
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.twofactor.totp import TOTP

from teapot_identity import audit, keys
from teapot_loadtest import signin
from tests.support import wait_until
from tests.support.identity import REDIRECT_URI
from tests.support.kitchen import at_once, problem

pytestmark = pytest.mark.slow

STALE = (412, "precondition_failed")
DAY = 24 * 3600


def ask(identity, method, path, body=None, tag=None):
    identity.call("GET", "/me")  # renews the administrator's token if it has expired
    headers = identity.administrator | ({"If-Match": tag} if tag else {})
    return identity.http.request(method, f"/api/identity{path}", json=body, headers=headers)


def errors(document):
    return {error["field"]: error["detail"] for error in document["errors"]}


def new_key():
    public = ec.generate_private_key(ec.SECP256R1()).public_key()
    return public.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo).decode()


def new_program(identity, **fields):
    return identity.new_user(**{"type": "APP", "password": None, "public_key": new_key()} | fields)


def entries(identity, query):
    return identity.call("GET", f"/audit?{query}")["items"]


class Visitor:
    """Somebody at Keycloak's own forms."""

    def __init__(self, identity, browser, username):
        self._identity, self._browser, self._username = identity, browser, username

    def begin(self, **parameters):
        self.page = self._follow(
            self._browser.get(signin.authorization_url(self._identity.issuer, REDIRECT_URI, "v" * 43, **parameters))
        )
        if 'id="kc-form-login"' in self.page.text:
            self.submit(username=self._username, password=signin.DEMO_PASSWORD)
        return self

    def submit(self, **fields):
        action = html.unescape(re.search(r'<form[^>]*\saction="([^"]+)"', self.page.text)[1])
        self.page = self._follow(self._browser.post(action, data=fields))
        return self

    def set_up_totp(self):
        secret = re.search(r'name="totpSecret" value="([^"]+)"', self.page.text)[1]
        code = TOTP(secret.encode(), 6, SHA1(), 30).generate(time.time()).decode()
        return self.submit(totp=code, totpSecret=secret, userLabel="phone")

    def token(self):
        grant = {"grant_type": "authorization_code", "client_id": signin.PAGE_CLIENT, "redirect_uri": REDIRECT_URI}
        grant |= {"code": self.page.next_request.url.params["code"], "code_verifier": "v" * 43}
        return self._browser.post(f"{self._identity.issuer}/protocol/openid-connect/token", data=grant).json()[
            "access_token"
        ]

    def _follow(self, reply):
        while reply.next_request and not str(reply.next_request.url).startswith(REDIRECT_URI):
            reply = self._browser.get(reply.next_request.url)
        return reply


@pytest.fixture
def browser():
    with signin.Browser() as browser:
        yield browser


@pytest.fixture
def rules(identity):
    yield lambda **rules: identity.call("PUT", "/password-rules", {"enabled": True} | rules)
    identity.call("PUT", "/password-rules", {"enabled": False})


@pytest.mark.parametrize("kind", ["user", "role", "key", "password-rules", "token-lifetimes"])
def test_of_saves_at_once_from_one_version_exactly_one_wins(identity, kind):
    method, path, bodies = {
        "user": lambda: (
            "PATCH",
            f"/users/{identity.new_user()['id']}",
            [{"email": f"{secrets.token_hex(4)}@Tea.example"}, {"name": "Uma"}],
        ),
        "role": lambda: ("PATCH", f"/roles/{identity.new_role()}", [{"name": "Other"}, {"name": "Role"}]),
        "key": lambda: ("PUT", f"/users/{new_program(identity)['id']}/public-key", [{"public_key": new_key()}] * 2),
    }.get(kind, lambda: ("PUT", f"/{kind}", [{}, {}]))()
    for sent in (bodies, bodies[:1] * 2, bodies[1:] * 2):  # Also a save that changes nothing uses its version up.
        tag = ask(identity, "GET", path).headers["etag"]
        replies = at_once([lambda body=body, tag=tag: ask(identity, method, path, body, tag) for body in sent])
        winner, loser = sorted(replies, key=lambda reply: reply.status_code)
        assert (winner.is_success, problem(loser)) == (True, STALE)
        assert ask(identity, "GET", path).headers["etag"] == winner.headers["etag"] != tag


@pytest.mark.parametrize("kind", ["users", "roles"])
def test_a_tag_neither_deletes_a_change_nor_undoes_a_delete(identity, kind):
    path = f"/{kind}/{identity.new_user()['id'] if kind == 'users' else identity.new_role()}"
    old = ask(identity, "GET", path).headers["etag"]
    new = ask(identity, "PATCH", path, {"name": "New"}).headers["etag"]
    assert problem(ask(identity, "DELETE", path, tag=old)) == STALE
    assert ask(identity, "DELETE", path, tag=new).status_code == 204
    assert problem(ask(identity, "PATCH", path, {"state": "ACTIVE"}, new)) == (409, "expired")


def test_a_change_in_keycloaks_console_is_a_conflict_and_a_sign_in_is_none(identity):
    user = identity.new_user()
    path = f"/users/{user['id']}"
    tag = ask(identity, "GET", path).headers["etag"]
    identity.sign_in(user["username"])
    tag = ask(identity, "PATCH", path, {"name": "Una"}, tag).raise_for_status().headers["etag"]
    identity.keycloak.request("PUT", path, {"enabled": False})
    assert problem(ask(identity, "PATCH", path, {"name": "Ute"}, tag)) == STALE
    entry = entries(identity, "action=keycloak.user.update&limit=1")[0]
    assert (entry["actor"], entry["target"]) == ("(an administrator of Keycloak)", f"users/{user['username']}")

    colleague = identity.keycloak.create_user("realm-management:manage-users")
    console = identity.issuer.replace("/realms/", "/admin/realms/")
    identity.http.put(
        console + path, json={"enabled": True}, headers=identity.sign_in(colleague.username).headers
    ).raise_for_status()
    assert entries(identity, "action=keycloak.user.update&limit=1")[0]["actor"] == colleague.username


@pytest.mark.parametrize(
    "changes",
    [
        [("DELETE", "/totp", None)],
        [("PUT", "/password", {"password": signin.DEMO_PASSWORD})],
        [("PATCH", "", {"state": "LOCKED"}), ("PATCH", "", {"state": "ACTIVE"})],
    ],
    ids=["second factor", "password", "lock"],
)
def test_the_old_session_has_ended(identity, changes):
    user = identity.new_user()
    tokens = identity.sign_in(user["username"])
    for method, below, body in changes:
        identity.call(method, f"/users/{user['id']}{below}", body)
    assert identity.trade(tokens.access_token).json()["code"] == "token_revoked"
    with pytest.raises(signin.SignInError):
        signin.refresh(identity.issuer, tokens)
    identity.inside(identity.sign_in(user["username"]).access_token)


def test_who_deletes_a_required_device_sets_it_up_again_and_the_trail_says_so(identity, browser):
    user = identity.new_user(totp_required=True, email=f"{secrets.token_hex(4)}@tea.example")
    path, name = f"/users/{user['id']}", user["username"]
    visitor = Visitor(identity, browser, name)
    token = visitor.begin().set_up_totp().token()
    with signin.Browser() as elsewhere:
        assert "Invalid authenticator code" in Visitor(identity, elsewhere, name).begin().submit(otp="000000").page.text
    visitor.begin(kc_action="UPDATE_PASSWORD").submit(
        **dict.fromkeys(("password-new", "password-confirm"), signin.DEMO_PASSWORD)
    )
    (device,) = (each["id"] for each in identity.keycloak.get(f"{path}/credentials") if each["type"] == "otp")
    visitor.begin(kc_action=f"delete_credential:{device}").submit(accept="")

    time.sleep(1 - time.time() % 1)  # A revocation takes all of its second, which must not spoil the next sign-in.
    assert identity.trade(token).json()["code"] == "totp_required"
    assert identity.keycloak.get(f"{path}/sessions") == []
    assert identity.call("GET", path) == user
    identity.inside(visitor.begin().set_up_totp().token())

    assert [entry["action"] for entry in entries(identity, f"actor={name}&kind=change")] == [
        *("user.own-totp-set-up", "user.own-totp-delete", "user.own-password", "user.own-totp-set-up")
    ]
    assert [entry["action"] for entry in entries(identity, f"actor={name}&outcome=failure")] == ["user.sign-in"]


def test_a_refused_change_says_what_was_tried_and_a_filter_pages(identity):
    role = identity.new_role()
    identity.call("PATCH", f"/roles/{role}", {"permissions": ["TEA:TEAS:READ", "NO:SUCH:READ"]}, expect=422)
    page = identity.call("GET", f"/audit?search={role.upper()}&limit=1")
    (entry,) = page["items"]
    assert entry["values"] == {"permissions": ["TEA:TEAS:READ", "NO:SUCH:READ"]}
    assert entry["reason"] == "permissions: No service offers NO:SUCH:READ."
    assert entry["detail"] == f"Tried permissions: TEA:TEAS:READ, NO:SUCH:READ. Refused: {entry['reason']}"
    assert [entry["action"] for entry in identity.call("GET", page["next"])["items"]] == ["role.create"]


def test_a_blocked_user_is_shown_and_unblocked(identity):
    user = identity.new_user()
    path = f"/users/{user['id']}"

    def guess():
        with pytest.raises(signin.SignInError):
            identity.sign_in(user["username"], "a guess")
        return identity.call("GET", path)["blocked"]

    wait_until(guess)
    assert identity.call("GET", f"/users?search={user['username']}")["items"] == [user | {"blocked": True}]
    identity.call("DELETE", f"{path}/block")
    assert identity.call("GET", path) == user
    identity.sign_in(user["username"])


def test_a_deleted_users_address_is_free(identity):
    address = f"{secrets.token_hex(4)}@tea.example"
    identity.keycloak.create_user(email=address, enabled=False, attributes={"teapot_state": ["EXPIRED"]})  # by 0.2
    first, second = identity.new_user(email=address), f"/users/{identity.new_user()['id']}"
    assert "email" in errors(identity.call("PATCH", second, {"email": address}, expect=409))
    identity.call("DELETE", f"/users/{first['id']}")
    assert identity.call("PATCH", second, {"email": address})["email"] == address


def test_a_machine_clients_key_is_shown_and_replaced_but_never_by_a_private_one(identity):
    path, key = f"/users/{new_program(identity)['id']}/public-key", new_key()
    before = identity.call("GET", path)
    identity.call("PUT", path, {"public_key": key})
    pem = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    private = ec.generate_private_key(ec.SECP256R1()).private_bytes(*pem).decode()
    assert "private key" in errors(identity.call("PUT", path, {"public_key": private}, expect=422))["public_key"]
    after = identity.call("GET", path)
    assert (after["public_key"], after["thumbprint"] != before["thumbprint"]) == (key, True)
    assert private.splitlines()[1] not in json.dumps(entries(identity, "limit=5"))


def test_users_are_found_by_any_of_their_names(identity):
    mark = secrets.token_hex(4)
    person = identity.new_user(name=f"Zoë Åberg{mark}", email=f"z_{mark}@tea.example")
    programs = [new_program(identity, username=f"app{n}-{mark}", name=f"Robot {mark}") for n in (1, 2)]

    def found(search):
        users, path = [], f"/users?limit=1&search={quote(search)}"
        while path:
            page = identity.call("GET", path)
            users, path = users + page["items"], page["next"]
        return users

    assert found(f"zoë åberg{mark}") == found(f"Z_{mark}@") == found(person["username"]) == [person]
    assert found(mark) == [*programs, person]
    assert found("%") == found("*") == found(f"{mark[:2]}_{mark[3:]}") == found('\\"') == []
    assert [user["username"] for user in found("Tea Admin Demo")] == ["tea-admin"]


def test_a_refusal_says_what_would_do(identity, rules, browser):
    body = {"username": "a b", "name": "\u200b", "email": "x", "role": "guest", "password": "x"}
    assert errors(identity.call("POST", "/users", body, expect=422)) == {
        "username": "Use 3 to 100 letters (A to Z), digits and . _ @ -, and begin with a letter or a digit.",
        "name": "Use at least one character that can be seen.",
        "email": "Enter an address such as ada@example.org.",
    }
    body |= {"username": "refused", "name": "Rae", "email": "a@b..c"}
    assert errors(identity.call("POST", "/users", body, expect=422)) == {
        "email": "Enter an address such as ada@example.org."
    }

    user = identity.new_user()
    rules(min_digits=1, min_letters=2, allow_runs=False, allow_whitespace=False)
    assert errors(identity.call("POST", "/users", body | {"email": None}, expect=422)) == {
        "password": "Use at least 8 characters; at least 2 letters; at least 1 digit."
    }
    refused = identity.call("PUT", f"/users/{user['id']}/password", {"password": "Qwerty 7x"}, expect=422)
    assert errors(refused) == {"password": "Use no run such as 1234, qwer or aaaa; no spaces."}
    form = Visitor(identity, browser, user["username"]).begin(kc_action="UPDATE_PASSWORD")
    assert "no run such as" in form.submit(**dict.fromkeys(("password-new", "password-confirm"), "Qwerty-7x")).page.text


@pytest.mark.parametrize(("days", "expired"), [(29, False), (31, True)])
def test_a_password_expires(identity, rules, browser, days, expired):
    """Keycloak's clock cannot be set, so the password comes with its date."""
    salt = secrets.token_bytes(16)
    digest = hashlib.pbkdf2_hmac("sha256", signin.DEMO_PASSWORD.encode(), salt, 1000)
    password = {
        "type": "password",
        "createdDate": int(time.time() - days * DAY) * 1000,
        "secretData": json.dumps({"value": base64.b64encode(digest).decode(), "salt": base64.b64encode(salt).decode()}),
        "credentialData": json.dumps({"algorithm": "pbkdf2-sha256", "hashIterations": 1000}),
    }
    user = identity.keycloak.create_user(credentials=[password])
    rules(validity_days=30)
    page = Visitor(identity, browser, user.username).begin().page
    assert ("password-new" in page.text, page.is_redirect) == (expired, not expired)


def set_clock(monkeypatch, module, ahead):
    """For that module alone: tokens are still dated by the real one."""
    clock = SimpleNamespace(time=lambda: time.time() + ahead, time_ns=time.time_ns, monotonic=time.monotonic)
    monkeypatch.setattr(module, "time", clock)


def test_audit_entries_are_kept_for_90_days(identity, database, monkeypatch):
    role = identity.new_role()
    older = {"version": 1, "action": "role.change", "actor": "x", "target": role, "outcome": "failure", "detail": "No."}
    database.audit.insert_one(older | {"_id": f"{int(time.time() - 2 * DAY) * 1000}-a"})  # as release 0.2 wrote it

    def actions():
        return [entry["action"] for entry in entries(identity, f"search={role}")]

    assert actions() == ["role.create", "role.change"]
    set_clock(monkeypatch, audit, 89 * DAY)
    wait_until(lambda: actions() == ["role.create"])
    set_clock(monkeypatch, audit, 90 * DAY)
    wait_until(lambda: actions() == [])
    realm = identity.keycloak.get("")
    assert realm["eventsExpiration"] == int(realm["attributes"]["adminEventsExpiration"]) == 90 * DAY


@pytest.fixture
def database(identity):
    with pymongo.MongoClient(identity.system.site.mongodb_url) as client:
        yield client[identity.name]


def test_a_signing_key_is_replaced_after_a_day_and_dropped_on_its_date(identity, database, monkeypatch, request):
    request.addfinalizer(lambda: database.keys.update_many({}, {"$min": {"signs_from": time.time()}}))

    def listed():
        return identity.call("GET", "/keys")["items"]

    (first,) = listed()
    assert (first["state"], first["signs_until"], first["published_until"]) == ("signing", None, None)
    set_clock(monkeypatch, keys, DAY)
    wait_until(lambda: len(listed()) == 2)
    set_clock(monkeypatch, keys, DAY + keys.LEAD_SECONDS)
    new, old = listed()
    assert (new["state"], old["state"], old["signs_until"]) == ("signing", "retiring", new["signs_from"])
    kept = datetime.fromisoformat(old["published_until"]) - datetime.fromisoformat(old["signs_until"])
    assert kept == timedelta(minutes=11)
    set_clock(monkeypatch, keys, DAY + keys.LEAD_SECONDS + kept.seconds)
    wait_until(lambda: [key["kid"] for key in identity.http.get("/jwks").json()["keys"]] == [new["kid"]])

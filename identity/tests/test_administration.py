import json
import secrets
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from teapot_loadtest import signin
from teapot_service.paging import to_cursor
from tests.support import wait_until

ADMINISTER = "IDENTITY:ADMINISTRATION:FULL"
PERSON = {"username": "somebody", "name": "Some Body", "role": "guest", "password": "green-tea-42!"}


def public_pem(key=None):
    public = (key or ec.generate_private_key(ec.SECP256R1())).public_key()
    return public.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo).decode()


def program(**fields):
    return {"type": "APP", "username": f"app-{secrets.token_hex(4)}", "name": "App", "role": "drinker"} | fields


def claims_of(token):
    return jwt.decode(token, options={"verify_signature": False})


def every_item(identity, path):
    items = []
    while path:
        page = identity.call("GET", path)
        items, path = items + page["items"], page["next"]
    return items


def test_an_older_realm_gains_the_clients_and_keeps_its_users(identity):
    clients = {client["clientId"] for client in identity.keycloak.get("/clients")}
    assert {"teapot-identity", "teapot-gateway-internal"} <= clients - identity.clients_before
    assert identity.call("GET", "/me", headers=identity.headers("old-timer")) == {"role": None, "permissions": []}
    claims = claims_of(identity.sign_in("privileged", "my own password").access_token)
    assert (claims["teapot_role"], claims["realm_access"]["roles"]) == ("connoisseur", ["tea_user"])


def test_only_administrators_get_in(identity):
    paths = identity.http.get("/openapi.json").json()["paths"]
    operations = [
        (method.upper(), path.format(user_id="x", identifier="x"))
        for path in paths
        for method in paths[path]
        if path.startswith("/api/identity") and path != "/api/identity/me"
    ]
    assert len(operations) > 20
    outside = identity.sign_in("tea-admin")
    for_tea = {"Authorization": f"Bearer {identity.inside(outside.access_token)}"}
    manager = identity.headers("client-admin")
    auditor = identity.headers(identity.new_user(identity.new_role("IDENTITY:ADMINISTRATION:READ"))["username"])
    for method, path in operations:
        for headers, status in (({"X": "none"}, 401), (outside.headers, 401), (for_tea, 401), (manager, 403)):
            identity.call(method, path, headers=headers, expect=status)
        status = identity.http.request(method, path, headers=auditor).status_code
        assert status in ((200, 404) if method == "GET" else (403,)), (method, path)


def test_people_cannot_give_themselves_a_role_in_the_account_console(identity):
    user = identity.new_user("guest")
    headers = identity.sign_in(user["username"]).headers | {"Accept": "application/json"}
    account = identity.http.get(f"{identity.issuer}/account/", headers=headers).raise_for_status().json()
    account["attributes"] = {"teapot_role": ["administrator"]}
    identity.http.post(f"{identity.issuer}/account/", json=account, headers=headers)
    assert identity.call("GET", f"/users/{user['id']}")["role"] == "guest"


def test_announcements_are_stored_once_and_a_broken_one_is_passed_over(identity):
    cake = {"name": "cake", "version": "1", "apiContextPath": "/api/cakes", "permissions": ["CAKES:READ"]}
    role = {"identifier": "baker", "name": "Baker", "permissions": ["CAKE:CAKES:EDIT"]}
    assert "CAKE:CAKES:EDIT" in identity.call("POST", "/roles", role, expect=422)["detail"]

    newer = cake | {"version": "2", "permissions": ["CAKES:READ", "CAKES:EDIT"]}
    for text in (json.dumps(cake), json.dumps(cake), "{", json.dumps(cake | {"permissions": ["X"]}), json.dumps(newer)):
        identity.announce(text)
    stored = newer | {"permissions": ["CAKE:CAKES:READ", "CAKE:CAKES:EDIT"]}
    wait_until(lambda: [s for s in identity.call("GET", "/permissions")["items"] if s["name"] == "cake"] == [stored])
    identity.call("POST", "/roles", role, expect=201)


def test_a_name_may_hold_what_keycloak_allows(identity):
    assert identity.new_user(name="Zoë O'Neill_2, Jr.")["name"] == "Zoë O'Neill_2, Jr."


def test_a_roles_life(identity):
    role = identity.new_role("TEA:TEAS:READ")
    user = identity.new_user(role)
    token = identity.sign_in(user["username"]).access_token

    def permissions():
        return claims_of(identity.inside(token))["permissions"]

    assert permissions() == ["TEAS:READ"]
    identity.call("PATCH", f"/roles/{role}", {"permissions": ["TEA:TEAS:EDIT"], "state": "LOCKED"})
    assert permissions() == ["TEAS:EDIT", "TEAS:READ"]
    assert "LOCKED" in identity.call("POST", "/users", PERSON | {"role": role}, expect=422)["detail"]
    identity.call("PATCH", f"/users/{user['id']}", {"role": role, "name": "Keeps It"})

    identity.call("DELETE", f"/roles/{role}")
    assert permissions() == []
    assert identity.call("PATCH", f"/roles/{role}", {"state": "ACTIVE"}, expect=409)["code"] == "expired"
    assert identity.call("POST", "/roles", {"identifier": role, "name": "Again"}, expect=409)["code"] == "duplicate"
    assert role not in [each["identifier"] for each in every_item(identity, "/roles?limit=2")]
    assert role in [each["identifier"] for each in every_item(identity, "/roles?limit=2&expired=true")]


def test_a_users_life(identity):
    user = identity.new_user(username="Zoe-Life", name="Zoë Åberg", email="zoe@teapot.example")
    path = f"/users/{user['id']}"
    assert identity.call("GET", path) == user
    assert (user["username"], user["name"], user["state"]) == ("zoe-life", "Zoë Åberg", "ACTIVE")

    changed = identity.call("PATCH", path, {"name": "Zoë", "email": None})
    assert identity.call("GET", path) == changed == user | {"name": "Zoë", "email": None}
    identity.call("PUT", f"{path}/password", {"password": "another one"})
    identity.sign_in("zoe-life", "another one")

    identity.call("DELETE", path)
    assert identity.call("PATCH", path, {"state": "ACTIVE"}, expect=409)["code"] == "expired"
    assert identity.call("GET", "/users?search=zoe-l")["items"] == []
    assert [each["state"] for each in every_item(identity, "/users?search=zoe-l&expired=true")] == ["EXPIRED"]


def test_a_change_keeps_what_it_does_not_name(identity):
    made = identity.keycloak.create_user(attributes={"teapot_role": ["guest"]})
    before = identity.keycloak.get(f"/users/{made.id}")
    identity.call("PATCH", f"/users/{made.id}", {"role": "drinker"})
    after = identity.keycloak.get(f"/users/{made.id}")
    assert {key for key in before if before[key] != after.get(key)} == {"attributes"}


def test_a_lost_phone(identity):
    otp = {
        "type": "otp",
        "secretData": json.dumps({"value": "x" * 20}),
        "credentialData": json.dumps({"subType": "totp", "digits": 6, "period": 30, "algorithm": "HmacSHA1"}),
    }
    path = f"/users/{identity.keycloak.create_user(credentials=[otp]).id}"
    assert identity.call("PATCH", path, {"totp_required": True})["totp_configured"]
    assert identity.keycloak.get(path)["requiredActions"] == []
    identity.call("DELETE", f"{path}/totp")
    assert not identity.call("GET", path)["totp_configured"]
    assert identity.keycloak.get(path)["requiredActions"] == ["CONFIGURE_TOTP"]


def test_the_list_holds_people_and_programs_but_no_other_service_account(identity):
    app = identity.call("POST", "/users", program(public_key=public_pem()), expect=201)
    users = every_item(identity, "/users?limit=3")
    assert users == identity.call("GET", "/users?limit=200")["items"]
    assert app in users
    assert {"tea-admin", "guest"} <= {user["username"] for user in users}

    own = identity.keycloak.get(
        f"/clients/{identity.keycloak.find_client('teapot-identity')['id']}/service-account-user"
    )
    assert own["id"] not in [user["id"] for user in users]
    for user_id in (own["id"], "count", "profile", "%2E%2E", "a%3Fb", "x" * 300):
        identity.call("PATCH", f"/users/{user_id}", {"state": "LOCKED"}, expect=404)


@pytest.mark.parametrize(
    ("method", "path", "body", "field"),
    [
        ("POST", "/users", PERSON | {"username": "ab"}, "username"),
        ("POST", "/users", PERSON | {"username": "Service-Account-x"}, "username"),
        ("POST", "/users", PERSON | {"name": "<b>"}, "name"),
        ("POST", "/users", PERSON | {"name": " "}, "name"),
        ("POST", "/users", PERSON | {"name": "a\0"}, "name"),
        ("POST", "/users", PERSON | {"email": "a@b..c"}, "email"),
        ("POST", "/users", PERSON | {"role": "nobody"}, "role"),
        ("POST", "/users", PERSON | {"password": None}, "password"),
        ("POST", "/users", PERSON | {"admin": True}, "admin"),
        ("POST", "/users", program(), "public_key"),
        ("POST", "/users", program(public_key="ssh-ed25519 AAAA"), "public_key"),
        ("POST", "/users", program(public_key="-----BEGIN PRIVATE KEY-----"), "public_key"),
        ("POST", "/users", program(public_key=public_pem(rsa.generate_private_key(65537, 1024))), "public_key"),
        ("POST", "/users", program(public_key=public_pem(), name="<b>"), "name"),
        ("POST", "/users", program(public_key=public_pem(), name="a\N{SECTION SIGN}b"), "name"),
        ("POST", "/users", program(public_key=public_pem(), password="x"), "password"),
        ("PATCH", "/users/x", {"state": "EXPIRED"}, "state"),
        ("PATCH", "/users/x", {"role": None}, "role"),
        ("POST", "/roles", {"identifier": "No Good", "name": "x"}, "identifier"),
        ("PATCH", "/roles/guest", {"permissions": ["TEA:TEAS:ALL"]}, "permissions"),
        ("PUT", "/password-rules", {"min_length": 20, "max_length": 10}, "min_length"),
        ("PUT", "/password-rules", {"max_length": 8, "min_digits": 8, "min_classes": 2}, "max_length"),
        ("PUT", "/token-lifetimes", {"USER": {"inside_seconds": 0}}, "inside_seconds"),
        ("GET", "/audit?cursor=x", None, "cursor"),
        ("GET", "/users?limit=0", None, "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_422_with_the_fields_name(identity, method, path, body, field):
    assert field in identity.call(method, path, body, expect=422)["detail"]
    assert identity.call("GET", "/users?search=somebody")["items"] == []


@pytest.mark.parametrize(
    ("body", "field"),
    [
        (PERSON | {"username": "TEA-ADMIN"}, "username"),
        (PERSON | {"email": "guest@teapot.example"}, "email"),
        (program(username="guest", public_key=public_pem()), "username"),
        (program(username="teapot-page", public_key=public_pem()), "username"),
    ],
    ids=["person", "email", "program as person", "program as client"],
)
def test_a_duplicate_is_409_and_leaves_nothing(identity, body, field):
    def counts():
        return len(identity.keycloak.get("/clients")), len(identity.keycloak.get("/users", exact="false", max=1000))

    before = counts()
    problem = identity.call("POST", "/users", body, expect=409)
    assert (problem["code"], counts()) == ("duplicate", before)
    assert field in problem["detail"]


def test_the_last_administrator_stays(identity):
    me = f"/users/{identity.keycloak.find_user('tea-admin').id}"
    identity.call("POST", "/users", program(role="administrator", public_key=public_pem()))  # does not count
    for method, path, body in [
        ("PATCH", me, {"state": "LOCKED"}),
        ("PATCH", me, {"role": "manager"}),
        ("DELETE", me, None),
        ("PATCH", "/roles/administrator", {"permissions": []}),
        ("DELETE", "/roles/administrator", None),
    ]:
        assert identity.call(method, path, body, expect=409)["code"] == "last_administrator"


def test_two_administrators_cannot_lock_each_other(identity):
    role = identity.new_role(ADMINISTER)
    one, other = identity.new_user(role), identity.new_user(role)
    attempts = [(identity.headers(by["username"]), whom["id"]) for by, whom in ((one, other), (other, one))]

    def lock(attempt):
        url = f"/api/identity/users/{attempt[1]}"
        return identity.http.patch(url, json={"state": "LOCKED"}, headers=attempt[0]).status_code

    with ThreadPoolExecutor(2) as pool:
        statuses = sorted(pool.map(lock, attempts))
    identity.call("DELETE", f"/roles/{role}")
    assert statuses == [200, 403]


@pytest.fixture
def rules(identity):
    yield lambda **rules: identity.call("PUT", "/password-rules", {"enabled": True, "min_length": 1} | rules)
    identity.call("PUT", "/password-rules", {"enabled": False})


def test_keycloak_enforces_each_password_rule(identity, rules):
    path = f"/users/{identity.new_user()['id']}/password"
    for rule, refused, accepted in [
        ({"min_length": 9}, ["x" * 8], "x" * 9),
        ({"max_length": 9}, ["x" * 10], "x" * 9),
        ({"min_letters": 3}, ["a1b2-----"], "é1ß2-ж"),
        ({"min_digits": 2}, ["abc1"], "1abc2"),
        ({"min_special": 2}, ["abc!"], "!abc?"),
        ({"min_classes": 3}, ["abcDEF", "123-456"], "aB-"),
        ({"allow_runs": False}, ["xQwert", "x12345", "54321", "zzzz", "a\nabcd"], "qwe-123-zzz"),
        ({"allow_whitespace": False}, ["a b", "a\tb", "a\u00a0b"], "a_b"),
        ({"enabled": False, "min_length": 20}, [], "short"),
    ]:
        stored = rules(**rule)
        assert identity.call("GET", "/password-rules") == stored
        for password in refused:
            assert "password" in identity.call("PUT", path, {"password": password}, expect=422)["detail"], rule
        identity.call("PUT", path, {"password": accepted})


def test_all_password_rules_at_once(identity, rules):
    fingerprint = identity.keycloak.get("")["attributes"]["teapot.fingerprint"]
    counts = {"min_letters": 2, "min_digits": 2, "min_special": 1, "min_classes": 2, "validity_days": 30}
    rules(**counts, allow_runs=False, allow_whitespace=False)
    realm = identity.keycloak.get("")
    assert "forceExpiredPasswordChange(30)" in realm["passwordPolicy"]
    assert realm["attributes"]["teapot.fingerprint"] == fingerprint
    assert realm["bruteForceProtected"] and realm["eventsEnabled"]

    assert "password" in identity.call("POST", "/users", PERSON | {"password": "tea-12345"}, expect=422)["detail"]
    assert identity.call("GET", "/users?search=somebody&expired=true")["items"] == []
    identity.sign_in(identity.new_user(password="green-tea-42!")["username"])


def test_lifetimes_by_user_type(identity):
    def app_seconds(app):
        return identity.keycloak.find_client(app["username"])["attributes"]["access.token.lifespan"]

    earlier = identity.call("POST", "/users", program(public_key=public_pem()))
    wanted = {
        "USER": {"inside_seconds": 90, "outside_seconds": 200},
        "APP": {"inside_seconds": 30, "outside_seconds": 99},
    }
    identity.call("PUT", "/token-lifetimes", wanted)
    try:
        assert identity.call("GET", "/token-lifetimes") == wanted
        token = identity.sign_in("user").access_token
        assert claims_of(token)["exp"] - claims_of(token)["iat"] in (199, 200)
        assert identity.trade(token).json()["expires_in"] == 90
        later = identity.call("POST", "/users", program(public_key=public_pem()))
        assert app_seconds(earlier) == app_seconds(later) == "99"
        assert identity.call("GET", f"/users/{earlier['id']}") == earlier
    finally:
        identity.call("PUT", "/token-lifetimes", {})


def test_the_audit_trail_holds_sign_ins_and_changes_in_order(identity):
    user = identity.new_user(password="never in the trail")
    name = user["username"]
    identity.sign_in(name, "never in the trail")
    with pytest.raises(signin.SignInError):
        identity.sign_in(name, "a wrong one")
    identity.call("PATCH", f"/users/{user['id']}", {"role": "nobody"}, expect=422)
    identity.call("PATCH", f"/users/{user['id']}", {"state": "LOCKED"})
    identity.keycloak.request("DELETE", f"/users/{user['id']}")

    entries = identity.call("GET", "/audit?limit=6")["items"]
    assert [(entry["action"], entry["actor"], entry["target"], entry["outcome"]) for entry in entries[1:]] == [
        ("user.change", "tea-admin", name, "success"),
        ("user.change", "tea-admin", name, "failure"),
        ("user.sign-in", name, "teapot-page", "failure"),
        ("user.sign-in", name, "teapot-page", "success"),
        ("user.create", "tea-admin", name, "success"),
    ]
    assert (entries[0]["action"], entries[1]["detail"]) == ("keycloak.user.delete", "state: LOCKED")
    assert "never in the trail" not in json.dumps(entries)


def test_paging_the_audit_trail_skips_and_repeats_nothing(identity, monkeypatch):
    user = identity.new_user()
    for number in range(8):
        identity.call("PATCH", f"/users/{user['id']}", {"name": f"Name {number}"})
    expected = every_item(identity, "/audit?limit=200")[:30]
    monkeypatch.setattr("teapot_identity.audit.SLACK", 2)  # so that hidden entries fill a batch
    paged, path = [], "/audit?limit=3"
    while path and len(paged) < 30:
        page = identity.call("GET", path)
        paged, path = paged + page["items"], page["next"]
    assert paged[:30] == expected


def test_with_keycloak_away_every_change_and_every_trade_is_503(identity):
    user, role = identity.new_user(), identity.new_role()
    token = identity.sign_in("user").access_token
    reads = ("/users?expired=true", "/roles?expired=true", "/password-rules", "/token-lifetimes", "/keys")
    before = [identity.call("GET", path) for path in reads]
    identity.sign_in_administrator()
    identity.wire.calls_left = 0
    try:
        assert identity.trade(token).status_code == 503
        for method, path, body in [
            ("POST", "/users", PERSON),
            ("PATCH", f"/users/{user['id']}", {"state": "LOCKED"}),
            ("DELETE", f"/users/{user['id']}", None),
            ("POST", "/roles", {"identifier": "never", "name": "Never"}),
            ("DELETE", f"/roles/{role}", None),
            ("PUT", "/password-rules", {"enabled": True}),
            ("PUT", "/token-lifetimes", {"USER": {"inside_seconds": 5}}),
            ("POST", "/keys", None),
            ("POST", "/revocation", None),
        ]:
            assert identity.call(method, path, body, expect=503)["code"] == "keycloak_unavailable"
    finally:
        identity.wire.calls_left = None
    assert [identity.call("GET", path) for path in reads] == before
    identity.inside(token)


def cut_at_each_call(identity, method, path, body):
    """Let Keycloak go away after 0, 1, 2... calls. Yields after each 503, and ends when the change gets through."""
    identity.sign_in_administrator()
    for calls in range(200):
        identity.wire.calls_left = calls
        try:
            reply = identity.http.request(method, f"/api/identity{path}", json=body, headers=identity.administrator)
        finally:
            identity.wire.calls_left = None
        if reply.is_success:
            assert calls > 1
            return
        assert reply.status_code == 503
        yield
    pytest.fail("the change never got through")


def test_keycloak_leaving_in_mid_change_leaves_nothing_half_made(identity):
    app = program(public_key=public_pem())
    for _ in cut_at_each_call(identity, "POST", "/users", app):
        assert identity.keycloak.get("/clients", clientId=app["username"]) == []
    user = identity.new_user()
    for _ in cut_at_each_call(identity, "PATCH", f"/users/{user['id']}", {"role": "guest", "state": "LOCKED"}):
        assert identity.call("GET", f"/users/{user['id']}") == user


def test_lifetimes_that_were_half_set_are_put_back(identity):
    def in_keycloak():
        return {
            client["attributes"].get("access.token.lifespan", "300") for client in identity.keycloak.get("/clients")
        }

    identity.call("POST", "/users", program(public_key=public_pem()))
    body = {"USER": {"outside_seconds": 222}, "APP": {"outside_seconds": 222}}
    identity.sign_in_administrator()
    identity.wire.calls_left = 3  # the administrator, the list of clients, and the first of them
    try:
        identity.call("PUT", "/token-lifetimes", body, expect=503)
        assert in_keycloak() == {"222", "300"}
    finally:
        identity.wire.calls_left = None
    assert identity.call("GET", "/token-lifetimes")["USER"]["outside_seconds"] == 300
    wait_until(lambda: in_keycloak() == {"300"})


def test_odd_text_in_any_field_is_never_a_server_error(identity):
    user = f"/api/identity/users/{identity.new_user()['id']}"
    odd = [
        "\0",
        "\ud800",
        "%",
        '"',
        "'",
        "\\",
        "*",
        "..",
        "$where",
        "a@b",
        "İ@ß.é",
        "\u202e",
        "😀" * 100,
        "x@" + "y" * 250,
    ]
    identity.sign_in_administrator()
    headers = identity.administrator | {"Content-Type": "application/json"}
    for text in odd:
        quoted = quote(text, safe="", errors="surrogatepass")
        for method, url, body in [
            ("PATCH", user, {"name": text}),
            ("PATCH", user, {"email": text}),
            ("PATCH", "/api/identity/roles/guest", {"permissions": [text], "description": text}),
            ("GET", f"/api/identity/users?search={quoted}", None),
            ("GET", f"/api/identity/roles/{quoted}", None),
        ]:
            reply = identity.http.request(method, url, content=json.dumps(body) if body else None, headers=headers)
            assert reply.status_code in (200, 400, 404, 422), (url, body, reply.text)
    for key in ("\0", "-1", "999999999", "0000000000000-", "9999999999999-x"):
        for name in ("users", "roles", "audit"):
            reply = identity.http.get(f"/api/identity/{name}?cursor={to_cursor(key)}", headers=headers)
            assert reply.status_code in (200, 422), (name, key, reply.text)

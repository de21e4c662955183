"""The administrator's pages of the configuration `internal-token`, second factors and brokering."""

import re
import time

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.hazmat.primitives.twofactor.totp import TOTP
from playwright.sync_api import expect

from teapot_cli.system import Variant
from teapot_loadtest.signin import DEMO_PASSWORD
from tests.browser.tab import PHONE
from tests.support.brokering import third_party

pytestmark = pytest.mark.slow

STACK = "internal-token"


@pytest.fixture
def name(account_name):
    return account_name


def test_an_administrator_makes_a_role_and_a_user_then_locks_them(visit, system, name):
    office = visit(STACK, "/identity/new-role").sign_in("tea-admin")
    office.field("Identifier").fill(name)
    office.field("Name").fill(name)
    office.field("TEA:TEAS").select_option("Read")
    office.button("Add the role").click()
    expect(office.field(f"Permissions of {name}")).to_have_text("TEA:TEAS:READ")

    office.link("Users").click()
    office.link("Add a user").click()
    office.field("User name").fill(name)
    office.field("Full name").fill("Test Account")
    office.field("Role").select_option(name)
    office.field("Password").fill(DEMO_PASSWORD)
    assert DEMO_PASSWORD not in office.storage()
    office.button("Add the user").click()
    expect(office.card(name)).to_contain_text("active")

    theirs = visit(STACK).sign_in(name)
    theirs.provoke(401, 403)
    expect(theirs.field("Role from the identity service")).to_have_text(name)
    expect(theirs.turn_to("sencha").button("Brew sencha")).to_have_accessible_description(
        "Needs the permission TEA:CUPS:EDIT"
    )
    assert theirs.order("sencha") == 403
    theirs.link("Identity").click()
    theirs.button("Try anyway").click()
    expect(theirs.alert).to_contain_text("403")

    office.link("Roles").click()
    office.link(name).click()
    office.field("TEA:CUPS").select_option("TEA:CUPS:EDIT")
    office.button("Save").click()
    expect(office.field(f"Permissions of {name}")).to_contain_text("TEA:CUPS:EDIT")
    theirs.go("/")
    expect(theirs.turn_to("sencha").button("Brew sencha")).to_have_accessible_description("")
    assert theirs.order("sencha") == 201

    office.link("Users").click()
    office.field("Find a user").fill(name)
    office.button("Search").click()
    office.link(name).click()
    office.button("Lock").click()
    expect(office.card(name)).to_contain_text("locked")
    theirs.order_until_refused()
    expect(theirs.button("Sign in again")).to_be_visible()

    office.button("Unlock").click()
    expect(office.card(name)).to_contain_text("active")
    office.field("New password").fill("another-leaf-77!")
    office.field("They must change it at the next sign-in").uncheck()
    office.button("Set the password").click()
    expect(office.outcome).to_contain_text("has a new password")
    office.button("Revoke their tokens").click()
    expect(office.outcome).to_contain_text("are revoked")
    assert system.sign_in(name, "another-leaf-77!").headers

    office.button("Delete").click()
    office.confirm("Delete")
    expect(office.outcome).to_contain_text(f"Deleted {name}")
    office.link("Roles").click()
    office.link(name).click()
    office.page.get_by_label("Locked").check()
    office.button("Save").click()
    expect(office.card("Roles").get_by_role("listitem").filter(has_text=name)).to_contain_text("locked")
    office.link(name).click()
    office.button("Delete").click()
    office.confirm("Delete")
    expect(office.card("Roles")).not_to_contain_text(name)
    office.link("Audit").click()
    expect(office.page.get_by_role("row").filter(has_text=name).filter(has_text="tea-admin").first).to_be_visible()


def test_rules_lifetimes_programs_and_refusals_on_a_phone(visit, identity, restored, name):
    rules, lifetimes = restored("/password-rules"), restored("/token-lifetimes")
    tab = visit(STACK, "/identity", viewport=PHONE, color_scheme="dark").sign_in("tea-admin")
    tab.provoke(409, 422)
    assert tab.audit() == []

    tab.link("Passwords").click()
    tab.field("Least length").fill("12")
    tab.page.get_by_label("Enforce these rules").check()
    tab.button("Save the rules").click()
    expect(tab.outcome).to_contain_text("Saved")
    assert identity("GET", "/password-rules").json() == rules | {"enabled": True, "min_length": 12}

    tab.link("Tokens").click()
    tab.page.get_by_role("group", name="Program").get_by_label("Internal token").fill("45")
    tab.button("Save the lifetimes").click()
    expect(tab.outcome).to_contain_text("Saved the token")
    assert identity("GET", "/token-lifetimes").json() == lifetimes | {"APP": lifetimes["APP"] | {"inside_seconds": 45}}
    assert tab.audit() == []

    tab.link("Users").click()
    tab.link("Add a user").click()
    tab.field("User name").fill(name)
    tab.field("Full name").fill("Test Account")
    tab.field("Role").select_option("drinker")
    tab.field("Password").fill("short-42!")
    tab.button("Add the user").click()
    expect(tab.field("Password")).to_have_accessible_description("Use at least 12 characters.")

    key = ec.generate_private_key(ec.SECP256R1()).public_key()
    tab.field("Kind").select_option("Program")
    tab.field("Public key").fill(key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode())
    tab.button("Add the user").click()
    expect(tab.card(name)).to_contain_text("program")
    tab.field("Role").select_option("guest")
    tab.button("Save").click()
    expect(tab.outcome).to_contain_text(f"Saved {name}")
    assert [user["role"] for user in identity("GET", f"/users?search={name}").json()["items"]] == ["guest"]

    for link, card in [("Roles", "Roles"), ("Audit", "Audit trail")]:
        tab.link(link).click()
        expect(tab.card(card)).to_be_visible()
        assert tab.audit() == []


@pytest.fixture
def own_stack(system):
    """A revocation would end the logins that other tests share."""
    with system.variants(Variant(STACK, name="page-revocation")):
        yield "page-revocation"


@pytest.mark.release
def test_revoke_everything_asks_everyone_for_their_password_again(own_stack, visit):
    other = visit(own_stack).sign_in("user")
    office = visit(own_stack, "/identity/tokens").sign_in("tea-admin")
    for tab in (other, office):
        tab.provoke(401)
    office.button("Rotate").click()
    keys = office.card("Keys that sign internal tokens")
    expect(keys).to_contain_text("next")
    expect(keys).not_to_contain_text("next")
    expect(keys).to_contain_text(re.compile(r"Signs from .*\d.* until .*Published until .*retiring"))
    office.button("Revoke everything").click()
    office.confirm("Revoke")
    expect(office.button("Sign in again")).to_be_visible()

    other.order_until_refused()
    other.button("Sign in again").click()
    other.give_password("user")
    other.expect_signed_in("user")
    assert other.order("sencha") == 201


def test_an_account_can_be_required_to_use_totp(visit, identity, name):
    user = {"type": "USER", "username": name, "name": "Test Account", "role": "drinker", "password": DEMO_PASSWORD}
    made = identity("POST", "/users", json=user | {"email": f"{name}@teapot.example"}).json()
    office = visit(STACK, f"/identity/users/{made['id']}").sign_in("tea-admin")
    office.page.get_by_label("Require a second factor").check()
    office.field("E-mail").clear()
    office.button("Save").click()
    expect(office.outcome).to_contain_text("Saved")
    assert identity("GET", f"/users/{made['id']}").json() == made | {"email": None, "totp_required": True}

    tab = visit(STACK)
    tab.button("Sign in").click()
    tab.give_password(name)

    secret = tab.page.locator("#totpSecret").input_value()
    phone = TOTP(secret.encode(), 6, SHA1(), 30)
    tab.page.locator("#totp").fill(phone.generate(time.time()).decode())
    tab.page.locator("#saveTOTPBtn").click()
    tab.expect_signed_in(name).sign_out()

    tab.button("Sign in").click()
    tab.give_password(name)
    tab.page.locator("#otp").fill(phone.generate(time.time() - 3600).decode())
    tab.page.locator("#kc-login").click()
    expect(tab.page.get_by_text("Invalid authenticator code")).to_be_visible()

    # A code is good once, and Keycloak accepts the next one early.
    tab.page.locator("#otp").fill(phone.generate(time.time() + 30).decode())
    tab.page.locator("#kc-login").click()
    tab.expect_signed_in(name)
    assert tab.order("sencha") == 201

    office.page.reload()
    office.button("Remove the second factor").click()
    office.confirm("Remove")
    expect(office.outcome).to_contain_text("is removed")
    assert not identity("GET", f"/users/{made['id']}").json()["totp_configured"]


def test_signing_in_through_a_third_party(visit, system, identity):
    with third_party(system) as party:
        tab = visit(STACK)
        tab.provoke(401, 403)
        tab.button("Sign in").click()
        tab.page.locator(f"#social-{party.alias}").click()
        expect(tab.page).not_to_have_url(re.compile("/realms/teapot/"))
        tab.give_password(party.username, party.password)
        tab.expect_signed_in(party.username)
        assert tab.order("sencha") == 403

        [user] = identity("GET", f"/users?search={party.username}").json()["items"]
        identity("PATCH", f"/users/{user['id']}", json={"role": "drinker"}).raise_for_status()
        tab.order_until_refused()
        tab.button("Sign in again").click()
        expect(tab.field("Role from the identity service")).to_have_text("drinker")
        assert tab.order("sencha") == 201

"""The identity screens lose no edit, and say what is so."""

import re
import time

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from cryptography.hazmat.primitives.twofactor.totp import TOTP
from playwright.sync_api import expect

from teapot_loadtest.signin import SignInError

STACK = "internal-token"


@pytest.fixture
def office(visit):
    tab = visit(STACK, "/identity").sign_in("tea-admin")
    tab.provoke(409, 412, 422)
    return tab


def save_over_a_colleague(tab, verb):
    tab.button(verb).click()
    expect(tab.alert).to_contain_text("Somebody else has changed this")
    tab.button(verb).click()
    expect(tab.outcome).to_contain_text("Saved")


def test_drafts_and_conflicts_on_every_screen(office, identity, account, account_name, restored):
    user, role = account(), f"/roles/{account_name}"
    office.go(f"/identity{user}").field("Role").select_option("administrator")
    office.link("All users").click()
    office.page.go_back()
    expect(office.form("Save").get_by_role("note")).to_contain_text("not saved")
    office.cancel("Save")
    office.field("E-mail").fill(f"{account_name}@teapot.example")
    identity("PATCH", user, json={"name": "Renamed"}).raise_for_status()
    save_over_a_colleague(office, "Save")
    assert identity("GET", user).json().items() >= {"name": "Renamed", "role": "drinker"}.items()

    for identifier in (account_name, f"{account_name}-twin"):
        identity("POST", "/roles", json={"identifier": identifier, "name": "Twin", "permissions": []})
    office.link("Roles").click()
    office.link(f"Twin ({account_name})").click()
    office.field("TEA:TEAS").select_option("Read")
    identity("PATCH", role, json={"permissions": ["MILK:STOCK:EDIT"]}).raise_for_status()
    save_over_a_colleague(office, "Save")
    assert {"MILK:STOCK:EDIT", "TEA:TEAS:READ"} <= set(identity("GET", role).json()["permissions"])

    rules, lifetimes = restored("/password-rules"), restored("/token-lifetimes")
    office.link("Passwords").click()
    office.field("Least length").fill("9")
    identity("PUT", "/password-rules", json=rules | {"min_digits": 1}).raise_for_status()
    save_over_a_colleague(office, "Save the rules")
    expect(office.outcome).to_contain_text("not enforced: any password is accepted")
    expect(office.card("Password rules").get_by_role("note")).to_contain_text("not enforced")
    assert identity("GET", "/password-rules").json() == rules | {"min_digits": 1, "min_length": 9}

    office.link("Tokens").click()
    office.page.get_by_role("group", name="Program").get_by_label("Internal token").fill("45")
    theirs = {"APP": lifetimes["APP"] | {"outside_seconds": 301}}
    identity("PUT", "/token-lifetimes", json=lifetimes | theirs).raise_for_status()
    save_over_a_colleague(office, "Save the lifetimes")
    assert identity("GET", "/token-lifetimes").json()["APP"] == {"inside_seconds": 45, "outside_seconds": 301}


@pytest.mark.release
def test_refusals_the_search_and_the_audit_trail_speak_to_a_person(office, identity, account, account_name, restored):
    email = f"first.{account_name[::-1]}@teapot.example"
    identity("DELETE", account(username=f"{account_name}-gone", email=email)).raise_for_status()
    rules = restored("/password-rules") | {"enabled": True, "min_digits": 2}
    identity("PUT", "/password-rules", json=rules).raise_for_status()

    office.link("Add a user").click()
    for label, text in [("User name", "a b"), ("Full name", "W" * 100), ("E-mail", email), ("Password", "no-digits")]:
        office.field(label).fill(text)
    office.field("Role").select_option("drinker")
    office.button("Add the user").click()
    expect(office.field("User name")).to_have_accessible_description(re.compile("letters"))
    expect(office.alert).not_to_contain_text("pattern")
    office.field("User name").fill(account_name)
    office.button("Add the user").click()
    expect(office.field("Password")).to_have_accessible_description(re.compile("2 digits"))
    office.field("Password").fill("two-digits-42")
    office.button("Add the user").click()

    office.link("All users").click()
    for text, found in [(email, 1), ("%", 0), ("W" * 100, 1)]:
        office.field("Find a user").fill(text)
        with office.page.expect_response("**/users?*search=*"):
            office.button("Search").click()
        expect(office.link(account_name)).to_have_count(found)
    assert office.page.get_by_role("columnheader", name="Kind").bounding_box()["width"] > 80

    office.link("Audit").click()
    office.field("Name or text").fill(account_name)
    office.field("Result").select_option("failure")
    office.button("Filter").click()
    rows = office.card("Audit trail").locator("tbody tr")
    expect(rows).to_have_text([re.compile(f"{account_name}.*drinker.*tea-admin.*failure")])
    expect(rows).not_to_contain_text("{'")
    assert office.audit() == []


def test_a_programs_key_is_shown_and_replaced_and_a_private_one_goes_nowhere(office, account):
    old, new = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    old_pem, new_pem = (
        key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode() for key in (old, new)
    )
    private = new.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
    office.go(f"/identity{account(type='APP', password=None, public_key=old_pem)}")
    expect(office.card("Key")).to_contain_text(old_pem)

    sent = []
    office.page.on("request", lambda request: sent.append(request.post_data or ""))
    office.field("New public key").fill(private)
    office.button("Replace the key").click()
    expect(office.alert).to_contain_text("This is a private key")
    assert private.splitlines()[1] not in office.storage() + "".join(sent)
    office.field("New public key").fill(new_pem)
    office.button("Replace the key").click()
    expect(office.card("Key").locator("code").first).to_have_text(new_pem)
    assert office.audit() == []


@pytest.mark.release
def test_a_read_only_administrator_reads_every_screen(visit, identity, account, account_name):
    role = {"identifier": account_name, "name": "Auditor", "permissions": ["IDENTITY:ADMINISTRATION:READ"]}
    identity("POST", "/roles", json=role).raise_for_status()
    account(role=account_name)
    tab = visit(STACK, "/identity").sign_in(account_name)
    for link, shown in [("Users", "Person"), ("Roles", "Auditor"), ("Tokens", "Signs from"), ("Audit", "success")]:
        tab.link(link).click()
        expect(tab.page.get_by_role("main")).to_contain_text(re.compile(f"but not change it.*{shown}"))
        expect(tab.page.get_by_role("main")).not_to_contain_text("Needs the permission")


@pytest.mark.release
def test_a_user_who_is_blocked_shows_so_and_can_be_unblocked(office, system, account, account_name):
    user = account()
    for _ in range(10):
        with pytest.raises(SignInError):
            system.sign_in(account_name, "wrong")
    office.go(f"/identity{user}")
    expect(office.card(account_name)).to_contain_text("blocked")
    office.button("Unblock").click()
    expect(office.card(account_name)).to_contain_text("active")
    assert system.sign_in(account_name).headers


@pytest.mark.release
def test_a_user_who_deletes_their_required_device_sets_up_another(visit, office, admin, account, account_name):
    user = account(totp_required=True)
    tab = visit(STACK)
    tab.provoke(401)

    def set_up_a_device():
        secret = tab.page.locator("#totpSecret").input_value()
        tab.page.locator("#totp").fill(TOTP(secret.encode(), 6, SHA1(), 30).generate(time.time()).decode())
        tab.page.locator("#saveTOTPBtn").click()
        tab.expect_signed_in(account_name)

    tab.button("Sign in").click()
    tab.give_password(account_name)
    set_up_a_device()
    tab.sign_out()
    [device] = [each for each in admin.get(f"{user}/credentials") if each["type"] == "otp"]
    admin.request("DELETE", f"{user}/credentials/{device['id']}")
    expect(office.go(f"/identity{user}").button("Remove the second factor")).to_be_visible()

    tab.button("Sign in").click()
    tab.give_password(account_name)
    expect(tab.alert).to_contain_text("Sign in again to set it up")
    tab.button("Sign in again").click()
    tab.give_password(account_name)
    set_up_a_device()

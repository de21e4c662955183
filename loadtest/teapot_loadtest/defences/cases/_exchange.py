"""Tokens that Keycloak has exchanged, each for one service."""

from collections.abc import Iterator

from teapot_loadtest.defences.case import Attempt, Group, pair
from teapot_loadtest.defences.doors import ask_for_exchange, audience_of, service_doors
from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.defences.target import Client, Target

group = Group("Token exchange", lambda target: target.exchanges)


@group.case("Tea's exchanged token at milk, and milk's at tea", "RFC 9700 §4.10.2")
def exchanged_token_elsewhere(lab: Lab, target: Target) -> Iterator[Attempt]:
    tea, milk = service_doors(lab, target)
    for door, other in ((milk, tea), (tea, milk)):
        yield pair(door.where, door.show(door.token), door.show(other.token))


@group.case("A token for the whole API at one service", "RFC 9068 §4")
def unexchanged_token(lab: Lab, target: Target) -> Iterator[Attempt]:
    for door in service_doors(lab, target):
        yield pair(door.where, door.show(door.token), door.show(lab.access_token("drinker")))


@group.case("Tea asks for a wider token, or exchanges one that is not its own", "RFC 8693 §5")
def exchange_beyond_its_right(lab: Lab, target: Target) -> Iterator[Attempt]:
    tea, milk = service_doors(lab, target)
    client = Client(audience_of("tea"), "", secret=lab.admin.find_client(audience_of("tea"))["secret"])
    good = ask_for_exchange(lab, client, tea.token, audience_of("milk"))
    for token, audience in ((tea.token, lab.audience), (milk.token, audience_of("milk"))):
        yield pair("Keycloak", good, ask_for_exchange(lab, client, token, audience), (400, 403))

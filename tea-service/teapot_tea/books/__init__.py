"""Organisations, teams and shared recipe books.

The code here finds facts, such as the caller's role. `books.policy` alone says what they allow.
"""

from pathlib import Path

from teapot_service.application import Application
from teapot_tea.books import groups, invitations, members, recipes, sharing
from teapot_tea.books.model import KINDS
from teapot_tea.books.store import Groups

POLICY_FILE = Path(__file__).with_name("books.policy")


def add_to(application: Application) -> None:
    routes, store = application.routes, Groups(application.database)
    for kind in KINDS.values():
        groups.add_routes(routes, store, kind)
        members.add_routes(routes, store, kind)
        invitations.add_routes_for_inviting(routes, store, kind)
    invitations.add_routes_for_answering(routes, store)
    sharing.add_routes(routes, store)
    recipes.add_routes(routes, store, application.database)

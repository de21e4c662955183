"""Puts the tea service together."""

from teapot_service.access import Service
from teapot_service.application import Application
from teapot_tea import books, counter, cups, greetings, needs, teas
from teapot_tea.milk import Milk
from teapot_tea.settings import Settings
from teapot_tea.shelf import Shelf

SERVICE = Service("tea", "1", "/api", needs.PERMISSIONS, (books.POLICY_FILE,))


def create(settings: Settings) -> Application:
    application = Application(SERVICE, settings)
    shelf = Shelf(application.database)
    milk = Milk(settings, application.valkey)
    application.keep(milk.running())

    greetings.add_routes(application.routes)
    teas.add_routes(application.routes, shelf)
    cups.add_routes(application.routes, shelf, milk)
    if settings.access in ("policy", "opa"):  # Their rules exist only as policies.
        books.add_to(application)
        counter.add_routes(application.routes)
    return application

"""The milk service's routes, and what each needs."""

from pydantic import BaseModel, Field

from teapot_milk.jug import POURING_MILLILITRES, Jug
from teapot_milk.settings import MAX_MILLILITRES, Settings
from teapot_service import links
from teapot_service.access import SIGNED_IN, Need, Service, Step
from teapot_service.application import Application
from teapot_service.bodies import Body
from teapot_service.routes import Admitted

POUR = Need(("teapot-gateway:user", "teapot-gateway:privileged_user", "teapot-gateway:admin"), "POURINGS:EDIT")
FILL = Need(("teapot-gateway:admin",), "STOCK:EDIT")

SERVICE = Service("milk", "1", "/api/milk", ("POURINGS:EDIT", "STOCK:EDIT"))

_STEPS = {
    "self": [Step("GET", "/api/milk"), Step("PUT", "/api/milk", FILL)],
    "related": [Step("POST", "/api/milk/pourings", POUR)],
}


class Stock(Body):
    millilitres: int = Field(ge=0, le=MAX_MILLILITRES)


class Pouring(BaseModel):
    poured: int
    millilitres: int = Field(description="What is left in the jug.")


def create(settings: Settings) -> Application:
    application = Application(SERVICE, settings)
    routes = application.routes
    jug = Jug(application.database, settings.first_millilitres)

    @routes.add("GET", "/milk", SIGNED_IN)
    @routes.add("GET", "/api/milk", SIGNED_IN)
    async def read_stock(visit: Admitted) -> Stock:
        stock = Stock(millilitres=await jug.level())
        await links.offer(visit, _STEPS)
        return stock

    @routes.add("PUT", "/api/milk", FILL)
    async def set_stock(visit: Admitted, stock: Stock) -> Stock:
        await jug.fill_to(stock.millilitres)
        await links.offer(visit, _STEPS)
        return stock

    @routes.add("POST", "/api/milk/pourings", POUR, status_code=201, errors=(409,))
    async def pour() -> Pouring:
        return Pouring(poured=POURING_MILLILITRES, millilitres=await jug.pour())

    return application

"""The milk service's routes, and what each needs."""

from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Depends, Header, Security
from pydantic import BaseModel, Field

from teapot_milk.jug import POURING_MILLILITRES, Jug
from teapot_milk.settings import MAX_MILLILITRES, Settings
from teapot_service import links
from teapot_service._conditional import UNCONDITIONAL, Conditional, tag_of
from teapot_service.access import SIGNED_IN, Need, Service, Step
from teapot_service.access.scopes import Scopes
from teapot_service.application import Application
from teapot_service.bodies import Body
from teapot_service.dependencies import app_state
from teapot_service.openapi import errors
from teapot_service.routes import Admitted

POUR = Need(
    ("teapot-gateway:user", "teapot-gateway:privileged_user", "teapot-gateway:admin"),
    "POURINGS:EDIT",
    called_by=(("POST", "/api/cups"),),
)
FILL = Need(("teapot-gateway:admin",), "STOCK:EDIT")

POLICY_FILE = Path(__file__).with_name("milk.policy")
SERVICE = Service(
    "milk",
    "1",
    "/api/milk",
    ("POURINGS:EDIT", "STOCK:EDIT"),
    policies=(POLICY_FILE,),
    scopes=Scopes("tea_read", "tea_write"),
)

_STEPS = {
    "self": [Step("GET", "/api/milk"), Step("PUT", "/api/milk", FILL)],
    "related": [Step("POST", "/api/milk/pourings", POUR)],
}

JugDep = Annotated[Jug, Depends(app_state("jug"))]

router = APIRouter()


class Stock(Body):
    millilitres: int = Field(ge=0, le=MAX_MILLILITRES)


class Pouring(BaseModel):
    poured: int
    millilitres: int = Field(description="What is left in the jug.")


@router.get("/milk", dependencies=[Security(SIGNED_IN)])
@router.get("/api/milk", dependencies=[Security(SIGNED_IN)])
async def read_stock(visit: Admitted, jug: JugDep, conditions: Conditional = UNCONDITIONAL) -> Stock:
    stored = await jug.read()
    conditions.show(tag_of(stored))
    await links.offer(visit, _STEPS)
    return Stock(millilitres=stored["millilitres"])


@router.put("/api/milk", dependencies=[Security(FILL)])
async def set_stock(visit: Admitted, jug: JugDep, stock: Stock, conditions: Conditional = UNCONDITIONAL) -> Stock:
    await jug.fill_to(stock.millilitres, conditions)
    await links.offer(visit, _STEPS)
    return stock


@router.post("/api/milk/pourings", dependencies=[Security(POUR)], status_code=201, responses=errors(409))
async def pour(
    visit: Admitted, jug: JugDep, idempotency_key: Annotated[str | None, Header(max_length=255)] = None
) -> Pouring:
    """Sent again with the same `Idempotency-Key`, it pours no more."""
    # A key is its caller's own, or one caller could use up another's.
    key = idempotency_key and f"{visit.caller.subject if visit.caller else ''} {idempotency_key}"
    return Pouring(poured=POURING_MILLILITRES, millilitres=await jug.pour(key))


def create(settings: Settings) -> Application:
    application = Application(SERVICE, settings)
    application.api.state.jug = Jug(application.database, settings.first_millilitres)
    application.include_router(router)
    return application

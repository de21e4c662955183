"""The routes of the shelf."""

from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Header, Response, Security
from pydantic import BaseModel, Field

from teapot_runtime.problems import Problem
from teapot_service import links
from teapot_service._conditional import UNCONDITIONAL, Conditional, new_stamp, tag_of
from teapot_service._fields import INVISIBLE, invalid_field, is_visible
from teapot_service.access import Step, Visit
from teapot_service.bodies import IS_TEXT, Body
from teapot_service.openapi import errors
from teapot_service.paging import DEFAULT_LIMIT, Cursor, Limit, Page, from_cursor, page_of
from teapot_service.routes import Admitted
from teapot_tea import needs
from teapot_tea.dependencies import ShelfDep
from teapot_tea.shelf import Tea, TeaName, key_of

SteepSeconds = Annotated[int, Field(ge=0, le=24 * 3600)]
Description = Annotated[str, Field(max_length=2000), IS_TEXT]

router = APIRouter()


class TeaBody(Body):
    name: TeaName | None = Field(None, description="If given, the name in the path, in the spelling to show.")
    description: Description = ""
    steep_seconds: SteepSeconds = 180
    special: bool = False


class Counts(BaseModel):
    teas: int
    cups: int


def _steps_on(path: str) -> list[Step]:
    return [
        Step("GET", path, needs.READ_TEAS),
        Step("PUT", path, needs.EDIT_TEAS),
        Step("DELETE", path, needs.DELETE_TEAS),
    ]


_CREATED: dict[int | str, dict[str, Any]] = {201: {"model": Tea, "description": "Created"}}
_LIST = [Step("GET", "/api/teas", needs.READ_TEAS)]
_FROM_THE_LIST = {
    "self": _LIST,
    "item": _steps_on("/api/teas/{name}"),
    "related": [Step("POST", "/api/cups", needs.BREW), Step("GET", "/api/admin", needs.READ_COUNTS)],
}


def _path_of(tea: Tea) -> str:
    return f"/api/teas/{quote(tea.name, safe='')}"


async def _offer_links(visit: Visit, tea: Tea) -> None:
    brew = Step("POST", "/api/cups", needs.to_brew(tea.special), {"special": tea.special})
    await links.offer(visit, {"self": _steps_on(_path_of(tea)), "collection": _LIST, "related": [brew]})


def _no_such_tea() -> Problem:
    return Problem(404, "tea_not_found", "There is no such tea on the shelf.")


@router.get("/listteas", dependencies=[Security(needs.READ_TEAS)], response_model=Page[Tea])
@router.get("/api/teas", dependencies=[Security(needs.READ_TEAS)], response_model=Page[Tea])
async def list_teas(visit: Admitted, shelf: ShelfDep, cursor: Cursor = None, limit: Limit = DEFAULT_LIMIT) -> object:
    documents = await shelf.page(from_cursor(cursor), limit + 1)
    await links.offer(visit, _FROM_THE_LIST)
    return page_of(visit.request, documents, limit, Tea.stored)


@router.get("/api/teas/{name}", dependencies=[Security(needs.READ_TEAS)])
async def read_tea(visit: Admitted, shelf: ShelfDep, name: TeaName, conditions: Conditional = UNCONDITIONAL) -> Tea:
    tea = await shelf.get(name)
    if tea is None:
        raise _no_such_tea()
    conditions.show(tag_of(tea.document()))
    await _offer_links(visit, tea)
    return tea


@router.put("/api/teas/{name}", dependencies=[Security(needs.EDIT_TEAS)], responses=errors(412) | _CREATED)
async def put_tea(
    visit: Admitted,
    shelf: ShelfDep,
    response: Response,
    name: TeaName,
    body: TeaBody | None = None,
    if_none_match: Annotated[str | None, Header(description="`*` creates the tea but never replaces one.")] = None,
    conditions: Conditional = UNCONDITIONAL,
) -> Tea:
    body = body or TeaBody()
    if body.name is not None and key_of(body.name) != key_of(name):
        raise invalid_field("name", "It differs from the name in the path.")
    if not is_visible(name) and not await shelf.get(name):  # One that an earlier release took stays within reach.
        raise invalid_field("name", INVISIBLE, "path")
    tea = Tea(name=body.name or name, stamp=new_stamp(), **body.model_dump(exclude={"name"}))
    only_if_new = if_none_match == "*"
    if only_if_new:
        conditions.check(None)
        if not await shelf.add(tea):
            raise Problem(412, "tea_exists", "A tea of that name is on the shelf already.").at("name")
    if only_if_new or await shelf.put(tea, conditions):
        response.status_code = 201
        response.headers["Location"] = _path_of(tea)
    conditions.answer(tag_of(tea.document()))
    await _offer_links(visit, tea)
    return tea


@router.delete("/api/teas/{name}", dependencies=[Security(needs.DELETE_TEAS)], status_code=204)
async def delete_tea(shelf: ShelfDep, name: TeaName, conditions: Conditional = UNCONDITIONAL) -> None:
    if not await shelf.remove(name, conditions):
        raise _no_such_tea()


@router.get("/api/admin", dependencies=[Security(needs.READ_COUNTS)])
async def read_counts(shelf: ShelfDep) -> Counts:
    teas, cups = await shelf.counts()
    return Counts(teas=teas, cups=cups)

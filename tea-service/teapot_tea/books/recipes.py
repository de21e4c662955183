"""A book's recipes, and the record of who brewed them."""

from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Response, Security
from pydantic import BaseModel, BeforeValidator, Field

from teapot_runtime.problems import not_found
from teapot_service import links
from teapot_service._conditional import UNCONDITIONAL, Conditional, ETag, new_stamp, tag_of
from teapot_service.access import Visit
from teapot_service.bodies import Body
from teapot_service.database import Database, Document, readable
from teapot_service.openapi import errors
from teapot_service.paging import DEFAULT_LIMIT, Cursor, Limit, Page, from_cursor, page_of
from teapot_service.routes import Admitted
from teapot_tea.books.dependencies import DatabaseDep, GroupsDep
from teapot_tea.books.model import (
    BOOK,
    MAX_BREWS,
    MAX_RECIPES,
    TEAM,
    VERSION,
    Description,
    Identifier,
    Name,
    check_room,
    new_id,
)
from teapot_tea.books.queries import first_matches
from teapot_tea.books.standing import BY_POLICY, Memberships, Standing, caller_of, list_filter, permitted
from teapot_tea.shelf import TeaName
from teapot_tea.teas import SteepSeconds

router = APIRouter(tags=["recipes"])


def _blank_is_none(tea: object) -> object:
    """A form sends an empty field as empty text."""
    return None if isinstance(tea, str) and not tea.strip() else tea


class RecipeBody(Body):
    name: Name
    tea: Annotated[TeaName | None, BeforeValidator(_blank_is_none)] = None
    steep_seconds: SteepSeconds = 180
    milk: bool = False
    notes: Description = ""

    def document(self, book: str, id: str) -> Document:
        return {**_key(book, id), "version": VERSION, "book": book, "id": id, "stamp": new_stamp(), **self.model_dump()}


class Recipe(BaseModel):
    id: str
    book: str
    name: str
    tea: str | None
    steep_seconds: int
    milk: bool
    notes: str
    etag: ETag = ""

    @classmethod
    def stored(cls, document: Document) -> "Recipe":
        return cls.model_validate(readable(document, VERSION) | {"etag": tag_of(document)})


class Brew(BaseModel):
    recipe: str
    name: Annotated[str, Field(description="The recipe's name at the time.")]
    by: str
    at: datetime


def _key(book: str, recipe: str) -> Document:
    # The book is part of the key, so a role in one book never reaches a recipe of another.
    return {"_id": f"{book}.{recipe}"}


async def _present(visit: Visit, standing: Standing, document: Document) -> Recipe:
    below = f"/recipes/{document['id']}"
    steps = {"self": standing.steps("GET PUT DELETE", below), "related": standing.steps("POST", below + "/brews")}
    await links.offer(visit, steps | {"up": standing.steps("GET")})
    return Recipe.stored(document)


async def _across(database: Database, books: list[str], allowed: Document, after: str, size: int) -> list[Document]:
    """Ask for 1, 2, 4... books until the page is full: secantusdb reads all that an index finds, whatever the limit."""
    found: list[Document] = []
    books = [book for book in books if book >= after.partition(".")[0]]
    batch = 1
    while books and len(found) < size:
        conditions: list[Document] = [{"book": {"$in": books[:batch]}}, {"_id": {"$gt": after}}, allowed]
        found += await first_matches(database["recipes"], conditions, indexed=("book",), limit=size - len(found))
        books, batch = books[batch:], batch * 2
    return found


async def _find(database: Database, book: str, recipe: str) -> Document:
    document = await database["recipes"].find_one(_key(book, recipe))
    if document is None:
        raise not_found()
    return readable(document, VERSION)


@router.get("/api/recipes", dependencies=[Security(BY_POLICY)], response_model=Page[Recipe])
async def list_all_recipes(
    visit: Admitted, store: GroupsDep, database: DatabaseDep, cursor: Cursor = None, limit: Limit = DEFAULT_LIMIT
) -> object:
    """The recipes of all the caller's books, book by book."""
    after = from_cursor(cursor)
    own = await Memberships.of(visit, store)
    books = sorted({*own.ids(BOOK), *await store.books_of(own.ids(TEAM))})
    documents = await _across(database, books, await list_filter(visit, books=books), after, limit + 1)
    return page_of(visit.request, documents, limit, Recipe.stored)


@router.get("/api/books/{id}/recipes", dependencies=[Security(BY_POLICY)], response_model=Page[Recipe])
async def list_recipes(
    visit: Admitted,
    store: GroupsDep,
    database: DatabaseDep,
    id: Identifier,
    cursor: Cursor = None,
    limit: Limit = DEFAULT_LIMIT,
) -> object:
    query = {"book": id, "_id": {"$gt": from_cursor(cursor)}}
    standing = await permitted(visit, store, BOOK, id)
    documents = await database["recipes"].find(query, sort=[("_id", 1)], limit=limit + 1).to_list()
    items = standing.steps("GET PUT DELETE", "/recipes/{recipe}") + standing.steps("POST", "/recipes/{recipe}/brews")
    await links.offer(visit, {"self": standing.steps("GET POST", "/recipes"), "item": items})
    return page_of(visit.request, documents, limit, Recipe.stored)


@router.post("/api/books/{id}/recipes", dependencies=[Security(BY_POLICY)], status_code=201, responses=errors(409))
async def add_recipe(
    visit: Admitted,
    store: GroupsDep,
    database: DatabaseDep,
    response: Response,
    id: Identifier,
    body: RecipeBody,
    conditions: Conditional = UNCONDITIONAL,
) -> Recipe:
    standing = await permitted(visit, store, BOOK, id)
    check_room(await database["recipes"].count_documents({"book": id}), MAX_RECIPES, "recipes in one book")
    document = body.document(id, new_id())
    await database["recipes"].insert_one(document)
    conditions.answer(tag_of(document))
    response.headers["Location"] = f"{standing.group.path}/recipes/{document['id']}"
    return await _present(visit, standing, document)


@router.get("/api/books/{id}/recipes/{recipe}", dependencies=[Security(BY_POLICY)])
async def read_recipe(
    visit: Admitted,
    store: GroupsDep,
    database: DatabaseDep,
    id: Identifier,
    recipe: Identifier,
    conditions: Conditional = UNCONDITIONAL,
) -> Recipe:
    standing = await permitted(visit, store, BOOK, id)
    document = await _find(database, id, recipe)
    conditions.show(tag_of(document))
    return await _present(visit, standing, document)


@router.put("/api/books/{id}/recipes/{recipe}", dependencies=[Security(BY_POLICY)])
async def replace_recipe(
    visit: Admitted,
    store: GroupsDep,
    database: DatabaseDep,
    id: Identifier,
    recipe: Identifier,
    body: RecipeBody,
    conditions: Conditional = UNCONDITIONAL,
) -> Recipe:
    standing = await permitted(visit, store, BOOK, id)
    document = body.document(id, recipe)
    if not await conditions.replace(database["recipes"], await _find(database, id, recipe), document):
        raise not_found()
    return await _present(visit, standing, document)


@router.delete("/api/books/{id}/recipes/{recipe}", dependencies=[Security(BY_POLICY)], status_code=204)
async def delete_recipe(
    visit: Admitted,
    store: GroupsDep,
    database: DatabaseDep,
    id: Identifier,
    recipe: Identifier,
    conditions: Conditional = UNCONDITIONAL,
) -> None:
    await permitted(visit, store, BOOK, id)
    if not await conditions.delete(database["recipes"], await _find(database, id, recipe)):
        raise not_found()


@router.post("/api/books/{id}/recipes/{recipe}/brews", dependencies=[Security(BY_POLICY)], status_code=201)
async def brew_recipe(
    visit: Admitted, store: GroupsDep, database: DatabaseDep, id: Identifier, recipe: Identifier
) -> Brew:
    """Note a brew in the book. It takes nothing from the kitchen, so a book opens no way to a special tea."""
    await permitted(visit, store, BOOK, id)
    name = (await _find(database, id, recipe))["name"]
    brew = Brew(recipe=recipe, name=name, by=caller_of(visit).name, at=datetime.now(UTC).replace(microsecond=0))
    change = {
        "$push": {"brews": {"$each": [brew.model_dump()], "$slice": -MAX_BREWS}},
        "$setOnInsert": {"version": VERSION},
    }
    await database["brews"].update_one({"_id": id}, change, upsert=True)
    return brew


@router.get("/api/books/{id}/brews", dependencies=[Security(BY_POLICY)])
async def list_brews(visit: Admitted, store: GroupsDep, database: DatabaseDep, id: Identifier) -> Page[Brew]:
    """The latest brews, newest first."""
    await permitted(visit, store, BOOK, id)
    document = await database["brews"].find_one({"_id": id})
    brews = readable(document, VERSION)["brews"] if document else []
    return Page(items=[Brew.model_validate(brew) for brew in reversed(brews)], next=None)

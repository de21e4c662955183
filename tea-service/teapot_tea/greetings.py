"""Two greetings that touch no database, so they show what security alone costs."""

from pydantic import BaseModel

from teapot_service.access import ANYONE, SIGNED_IN
from teapot_service.routes import Admitted, Routes


class Greeting(BaseModel):
    message: str


class NamedGreeting(Greeting):
    name: str
    caller: str


def add_routes(routes: Routes) -> None:
    @routes.add("GET", "/hellotea/noauth", ANYONE)
    async def greet_anyone() -> Greeting:
        return Greeting(message="Hello from the tea service.")

    @routes.add("GET", "/hellotea/{name}", SIGNED_IN)
    async def greet(visit: Admitted, name: str) -> NamedGreeting:
        return NamedGreeting(message=f"Hello {name}, from the tea service.", name=name, caller=visit.name)

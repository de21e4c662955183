"""Runs a user's own locustfile in the benchmark's turns. One operation is one of its requests."""

import runpy
import sys
from pathlib import Path
from typing import Any, ClassVar

import gevent
from gevent.queue import Queue
from locust import FastHttpUser, HttpUser, TaskSet, User
from locust.env import Environment
from locust.exception import StopUser

from teapot_loadtest._project.loopback import Elsewhere, Reach
from teapot_loadtest.scenarios.connection import TIMEOUT, WrongReply
from teapot_loadtest.scenarios.user import TeapotUser


def user_class(file: Path, urls: list[str]) -> type[TeapotUser]:
    _confine(Reach(urls))
    # The benchmark sets the pace. Other greenlets still get their turn, in case a task sends nothing.
    TaskSet.wait = lambda self: gevent.sleep(0)  # type: ignore[method-assign]
    sys.path.insert(0, str(file.parent))  # as Locust does
    try:
        defined = runpy.run_path(str(file), run_name="locustfile").values()
    except Exception as error:
        raise WrongReply(f"{file} cannot be loaded: {error!r}") from None
    classes = [each for each in defined if isinstance(each, type) and issubclass(each, HttpUser | FastHttpUser)]
    Scripted.classes = [each for each in classes if each.tasks and not each.abstract and each.weight > 0]
    if not Scripted.classes:
        raise WrongReply(f"{file} defines no HttpUser or FastHttpUser with a task")
    for each in Scripted.classes:
        if (account := getattr(each, "account", None)) not in (None, *TeapotUser.accounts):
            raise WrongReply(f"{file}: {each.__name__}.account: the project has no account {account!r}")
    return Scripted


def _confine(reach: Reach) -> None:
    """Against an address or a redirect that would take the load elsewhere. It is no sandbox for the file's code."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "socket.getaddrinfo":
            reach.require(*arguments[:2])
        elif event == "socket.connect":
            reach.require(*(arguments[1][:2] if isinstance(arguments[1], tuple) else (arguments[1], None)))

    gevent.get_hub().NOT_ERROR += (Elsewhere,)  # the report names it, so it needs no traceback
    sys.addaudithook(hook)


class Scripted(TeapotUser):
    """The file's user runs in a greenlet of its own, which stands still after each request until the next is due."""

    operation_name = "locustfile"
    classes: ClassVar[list[type[HttpUser | FastHttpUser]]]
    _script: gevent.Greenlet | None = None

    def prepare(self) -> None:
        model = self._class_by_weight()
        self.account = self.account if self.people else getattr(model, "account", None) or self.account
        super().prepare()
        self._due_now: Queue[None] = Queue()
        self._outcomes: Queue[BaseException | None] = Queue()
        self._is_timed = self._is_stopping = False
        self._script = gevent.spawn(self._run, model)
        self._wait_for_script()

    def operation(self) -> None:
        self._due_now.put(None)
        self._wait_for_script()

    def on_stop(self) -> None:
        super().on_stop()
        self._is_timed, self._is_stopping = False, True  # its `on_stop` may send requests too
        if self._script:
            self._script.kill()

    def _class_by_weight(self) -> type[HttpUser | FastHttpUser]:
        """The same for this number in every configuration. The first user gets the heaviest class."""
        given = dict.fromkeys(self.classes, 0)
        for _ in range(self.number + 1):
            chosen = max(given, key=lambda each: each.weight / (2 * given[each] + 1))
            given[chosen] += 1
        return chosen

    def _wait_for_script(self) -> None:
        with gevent.Timeout(TIMEOUT, WrongReply(f"the locustfile finished no request in {TIMEOUT} s")):
            failure = self._outcomes.get()
        if failure:
            # Not its text, which may hold a reply's content or an address with a token in it.
            status = getattr(getattr(failure, "response", None), "status_code", None)
            cause = f"status {status}" if status else type(failure).__name__
            raise WrongReply(str(failure) if isinstance(failure, Elsewhere) else f"{cause} in the locustfile")

    def _hand_over(self, exception: BaseException | None = None, **_: Any) -> None:
        if self._is_timed:
            self._outcomes.put(exception)
            self._due_now.get()

    def _run(self, model: type[HttpUser | FastHttpUser]) -> None:
        environment = Environment(host=self.gateway, catch_exceptions=False)
        environment.events.request.add_listener(self._hand_over)  # type: ignore[no-untyped-call]
        model.host = self.gateway  # read when the user is made
        ended: BaseException = StopUser()
        try:
            self._signed_in(model(environment)).run()  # type: ignore[no-untyped-call]
        except Exception as error:
            ended = error
        while not self._is_stopping:  # it has ended early, so each further operation fails
            self._outcomes.put(ended)
            self._due_now.get()

    def _signed_in(self, user: HttpUser | FastHttpUser) -> User:
        send, start = user.client.request, user.on_start

        def request(*arguments: Any, **options: Any) -> Any:
            options["headers"] = self.login.headers | dict(options.get("headers") or {})
            return send(*arguments, **options)

        def on_start() -> None:
            start()
            self._is_timed = True
            self._hand_over()

        user.client.request, user.on_start = request, on_start  # type: ignore[method-assign]
        return user

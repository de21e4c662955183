"""The gateway's cookies. All are named after the session's, so no upstream can read or set one."""

from starlette.responses import Response

from teapot_gateway.call import Call


def set_cookie(response: Response, call: Call, name: str, value: str, seconds: int | None = None) -> None:
    # Lax and not Strict: the provider's redirect back to us is a navigation from another site.
    response.set_cookie(name, value, max_age=seconds, httponly=True, samesite="lax", secure=call.site.secure)


class SideCookie:
    """What a browser remembers beside its session. Its user can change it, so no admission rests on one."""

    def __init__(self, suffix: str) -> None:
        self._suffix = suffix

    def read(self, call: Call) -> str:
        return dict(call.cookies).get(self._name(call).encode(), b"").decode("latin-1")

    def write(self, response: Response, call: Call, value: str, seconds: int) -> None:
        set_cookie(response, call, self._name(call), value, seconds)

    def clear(self, response: Response, call: Call) -> None:
        if self.read(call):
            self.write(response, call, "", 0)

    def _name(self, call: Call) -> str:
        return f"{call.site.cookie_name}.{self._suffix}"

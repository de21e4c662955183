"""What a load balancer does for a sign-in, whose redirects always name the gateway's public address."""

import httpx

from teapot_loadtest.signin import trust


class Failover(httpx.HTTPTransport):
    """Sends a request that the first gateway does not take to the last one, under the same name."""

    def __init__(self, gateways: list[str]) -> None:
        super().__init__(verify=trust(None))
        self._public, self._spare = httpx.URL(gateways[0]), httpx.URL(gateways[-1])

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        try:
            return super().handle_request(request)
        except httpx.ConnectError:
            if request.url.netloc != self._public.netloc:
                raise
        url = request.url.copy_with(netloc=self._spare.netloc)
        return super().handle_request(
            httpx.Request(
                request.method, url, headers=request.headers, stream=request.stream, extensions=request.extensions
            )
        )

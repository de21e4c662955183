"""The kinds of request that wrk sends."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

REPLY = "tea is served"
MANY_PATHS = 5000  # more than any gateway's cache of routes holds

_BROWSER = (
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Accept: application/json, text/plain, */*",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Accept-Language: en-GB,en;q=0.9",
    "Connection: keep-alive",
    "Cookie: _ga=GA1.1.1846203957.1766000000; _ga_7QK2M4X9ZD=GS2.1.s1766000000$o3$g1; consent=all; theme=dark",
    "Referer: http://localhost/teas",
    'Sec-Ch-Ua: "Chromium";v="140", "Not=A?Brand";v="24"',
    "Sec-Ch-Ua-Mobile: ?0",
    'Sec-Ch-Ua-Platform: "Linux"',
    "Sec-Fetch-Dest: empty",
    "Sec-Fetch-Mode: cors",
    "Sec-Fetch-Site: same-origin",
)


@dataclass(frozen=True)
class Workload:
    name: str
    headers: tuple[str, ...] = ()
    paths: int = 1
    body: str = ""
    reply_bytes: int = 0  # of a file that nginx serves; 0 for `REPLY`

    @property
    def reply(self) -> str:
        return (REPLY * self.reply_bytes)[: self.reply_bytes] or REPLY

    def requests(self, host: str, path: str, credentials: Sequence[str]) -> Iterator[str]:
        """Whole requests, which go through the users and the paths in turn."""
        method, headers = "GET", [f"Host: {host}", *self.headers]
        if self.body:
            method, headers = "POST", [*headers, "Content-Type: text/plain", f"Content-Length: {len(self.body)}"]
        path += f"/{self.reply_bytes}-bytes" if self.reply_bytes else ""
        for number in range(max(self.paths, len(credentials))):
            target = f"{path}/{number}" if self.paths > 1 else path
            credential = [credentials[number % len(credentials)]] if credentials else []
            yield "\r\n".join([f"{method} {target} HTTP/1.1", *headers, *credential, "", self.body])


BARE = Workload("bare GET")
WORKLOADS = (
    BARE,
    Workload("browser's GET, 2 kB reply", _BROWSER, MANY_PATHS, reply_bytes=2000),
    Workload("browser's POST of 1 kB", _BROWSER, MANY_PATHS, body="t" * 1000),
    Workload("100 kB reply", reply_bytes=100_000),
)

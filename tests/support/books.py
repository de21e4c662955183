"""People who use the recipe books through a gateway."""

import secrets


class Person:
    def __init__(self, http, username, subject, headers):
        self.username, self.subject = username, subject
        self._http, self._headers = http, headers

    def ask(self, method, path, json=None, headers=None, **options):
        return self._http.request(method, path, json=json, headers=self._headers | (headers or {}), **options)

    def do(self, method, path, json=None):
        """The same, where success is a given."""
        reply = self.ask(method, path, json)
        assert reply.is_success, f"{method} {path}: {reply.text}"
        return reply.json() if reply.content else None

    def get(self, url):
        return self.ask("GET", url)

    def create(self, collection, **fields):
        """Returns the address of the new thing."""
        reply = self.ask("POST", collection, {"name": secrets.token_hex(4)} | fields)
        assert reply.status_code == 201, reply.text
        return reply.headers["location"]

    def bring_in(self, group, other, role):
        invitation = {"username": other.username, "role": "admin" if role == "owner" else role}
        other.do("POST", f"/api/invitations/{self.do('POST', f'{group}/invitations', invitation)['id']}/acceptance")
        if role == "owner":
            self.do("PUT", f"{group}/members/{other.subject}", {"role": "owner"})


def id_of(address):
    return address.rpartition("/")[2]

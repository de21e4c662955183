import asyncio

from teapot_identity.keycloak import MAX_CONNECTIONS
from teapot_identity.users import Users


class Counting:
    """Stands in for Keycloak, which cannot tell how many calls wait for a connection to it."""

    now = most = 0

    async def get(self, path, **query):
        if path == "/users":
            return [{"id": str(number), "username": f"user{number}", "enabled": True} for number in range(100)]
        self.now += 1
        self.most = max(self.most, self.now)
        await asyncio.sleep(0)
        self.now -= 1
        return {"disabled": True}


def test_a_long_list_leaves_connections_for_the_token_exchange():
    keycloak = Counting()
    users, _ = asyncio.run(Users(keycloak).page("", 0, 100, with_expired=False))
    assert [user.blocked for user in users] == [True] * 100
    assert 1 < keycloak.most < MAX_CONNECTIONS

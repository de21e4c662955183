from collections import Counter

import pytest

from tests.support.kitchen import at_once, problem


@pytest.fixture
def milk(system):
    with system.http(base_url=system.url("none", "milk")) as http:
        before = http.get("/api/milk").json()
        yield http
        http.put("/api/milk", json=before)


def test_fifty_pourings_at_once_never_take_the_stock_below_zero(milk):
    milk.put("/api/milk", json={"millilitres": 219})

    replies = at_once([lambda: milk.post("/api/milk/pourings")] * 50)

    assert sorted(reply.json()["millilitres"] for reply in replies if reply.is_success) == list(range(19, 200, 20))
    assert Counter(problem(reply) for reply in replies if reply.is_error) == {(409, "jug_empty"): 40}
    assert milk.get("/milk").json() == {"millilitres": 19}


@pytest.mark.parametrize("millilitres", [-1, 2**63, 1.5, "20", True, None])
def test_a_bad_stock_changes_nothing(milk, millilitres):
    before = milk.get("/api/milk").json()
    assert problem(milk.put("/api/milk", json={"millilitres": millilitres})) == (422, "invalid_request")
    assert milk.get("/api/milk").json() == before

"""What stops a policy configuration from starting. The rest is in tests/test_policy_configurations.py."""

import pytest

from teapot_service.access import Service
from teapot_service.application import Application
from teapot_service.settings import ServiceSettings


def application(**policy):
    settings = ServiceSettings(
        listen="127.0.0.1:0",
        access="policy",
        mongodb={"url": "mongodb://127.0.0.1", "database": "unused"},
        provider={"issuer": "http://127.0.0.1/unused"},
        policy=policy,
    )
    return Application(Service("test", "1", "/", ()), settings)


async def test_a_route_that_would_not_ask_the_policies():
    service = application()
    service.api.get("/forgotten")(lambda: "open to all")
    with pytest.raises(ValueError, match="/forgotten"):
        async with service.access.running():
            pass


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "No such file"), ("", "an empty file"), ("p: A cat", ":1:6: expected")]
)
def test_a_file_that_does_not_load(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "a.policy").write_text(content)
    with pytest.raises(ValueError, match=cause):
        application(files=[tmp_path / "a.policy"])

"""`teapot check --project` against a Spring Boot resource server, behind each gateway that applies to it."""

import shutil

import pytest
import tomlkit

from tests.own_services.shop import ACCOUNTS, PROVIDER, SERVICES, Shop, requests_under
from tests.support import free_port, run
from tests.support.programs import needed

pytestmark = [pytest.mark.slow, pytest.mark.release]
CONFIGURATIONS = ["client", "resource-server", "introspection", "token-exchange"]


def test_spring_security_passes_with_its_minute_of_leeway(tmp_path):
    shop = Shop(shutil.copytree(SERVICES / "spring", tmp_path / "shop"), tmp_path / "data")
    run(needed(shutil.which("mvn"), "Maven"), "--batch-mode", "--quiet", "package", cwd=shop.folder)
    (shop.folder / "openapi.yaml").write_text((SERVICES / "openapi.yaml").read_text().replace("BASE", '""'))
    orders = {
        "command": ["java", "-jar", "target/orders.jar", "--server.address=127.0.0.1", "--server.port=${port}"],
        "env": PROVIDER,
        "prefix": "/",
        "checks_tokens": True,
        "openapi": "openapi.yaml",
        "start_seconds": 240,
    }
    project = {"name": "shop", "accounts": ACCOUNTS, "services": {"orders": orders}, "requests": requests_under("")}
    shop.file.write_text(tomlkit.dumps(project))
    try:
        started = shop.teapot("up", *CONFIGURATIONS, "--port", free_port(), "--detach")
        assert started.returncode == 0, started.stderr
        done, results = shop.check(tmp_path, "--writes")
    finally:
        shop.teapot("down")

    assert done.returncode == 0, done.stdout
    straight = [each for each in results["trials"] if each["where"] == "orders"]
    expired = {each["configuration"]: each["status"] for each in straight if "accepted before" in each["subject"]}
    assert expired == dict.fromkeys(CONFIGURATIONS, 401)
    assert {each["status"] for each in straight if each["kind"] == "operation"} == {401}

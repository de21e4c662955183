"""Resources and code are measured from outside, on processes whose work is known."""

import os
import re
import subprocess
import sys
import textwrap
from contextlib import closing, contextmanager
from types import SimpleNamespace
from typing import get_args

import pytest
import yaml

from teapot_cli.configuration import configurations
from teapot_cli.measuring import compose, native
from teapot_gateway import Settings as GatewaySettings
from teapot_loadtest.bench import code, spa_code
from teapot_loadtest.bench.errors import BenchError
from teapot_loadtest.bench.meters import KeycloakCalls, ProcessMeter
from teapot_service.settings import ServiceSettings
from tests.support import ROOT


@contextmanager
def python(source, **options):
    """A process that has printed its first line, and ends with its input."""
    command = [sys.executable, "-c", textwrap.dedent(source)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options) as process:
        process.stdout.readline()
        yield process


def test_a_childs_cpu_time_and_memory_are_counted():
    child = """
import sys, time
print(flush=True); input()
held, began = b"x" * 50_000_000, time.process_time()
while time.process_time() < began + 0.2: pass
print(flush=True); sys.stdin.read()
"""
    with python(f"import subprocess, sys; subprocess.run([sys.executable, '-c', {child!r}])") as parent:
        meter = ProcessMeter([parent.pid])
        before = meter.read()
        print(file=parent.stdin, flush=True)
        parent.stdout.readline()
        after = meter.read()
    assert 0.19 < after.cpu_seconds - before.cpu_seconds < 1
    assert 45e6 < after.memory_bytes - before.memory_bytes < 60e6
    with pytest.raises(BenchError, match="ended while"):
        meter.read()


def test_calls_to_keycloak_are_counted_by_endpoint(system):
    with closing(KeycloakCalls(system.metrics_url("keycloak"))) as calls, system.http() as http:
        before = calls.read()
        for _ in range(3):
            http.get(f"{system.issuer}/protocol/openid-connect/login-status-iframe.html/init")
        made = calls.read() - before
    assert made["init"] == 3
    assert "metrics" not in made


SHOP = """
LIMIT = 3

def serve(secured):
    '''Both run this.'''
    if secured:
        check(
            "token"
        )
    return "tea"

def check(token):
    if not token or len(token) > 100:
        raise ValueError("never runs")
    return True

def unused(): ...
"""


def test_security_code_is_what_ran_and_the_baseline_did_not_run(tmp_path):
    (tmp_path / "shop").mkdir()
    (tmp_path / "shop" / "__init__.py").write_text("")
    (tmp_path / "shop" / "counter.py").write_text(SHOP)

    def trace(secured):
        folder = tmp_path / f"traces-{secured}"
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(tmp_path)
            environment = os.environ | code.tracing_environment(folder, ["shop"])
        source = f"from shop.counter import serve; print(serve({secured}), flush=True); import sys; sys.stdin.read()"
        with python(source, env=environment, cwd=tmp_path) as process:
            return code.take_traces(folder, [process.pid])

    baseline = trace(False)
    found = code.added_functions(trace(True), baseline)
    assert [(each.module, each.name, each.lines, each.complexity) for each in found] == [
        ("shop.counter", "serve", 1, 0),
        ("shop.counter", "check", 2, 3),
    ]
    assert code.added_functions(baseline, baseline) == []


def test_the_count_of_modules_does_not_depend_on_which_branches_ran(tmp_path):
    for name in ("shared", "guard", "imported"):
        (tmp_path / f"{name}.py").write_text(SHOP)
    shared, guard, imported = (tmp_path / f"{name}.py" for name in ("shared", "guard", "imported"))
    on_import = {2, 4, 12, 17}
    baseline = [{shared: on_import | {6, 10}, guard: on_import}]
    for lines in ({6, 10}, {6, 7, 8, 10, 13, 15}, {13, 14}):
        trace = {shared: on_import | lines, guard: on_import | lines, imported: on_import}
        found = [
            (each.module, each.name, each.lines, each.complexity) for each in code.added_modules([trace], baseline)
        ]
        assert found == [("guard", "serve", 3, 2), ("guard", "check", 3, 3)]


def test_the_spas_statements_and_branches_are_counted(tmp_path):
    (tmp_path / "session").mkdir()
    (tmp_path / "session" / "cookie.ts").write_text("""/** if (a comment); */
import { send } from "../http";

interface Held {
  token?: string;
}

export async function renew(held: Held | null): Promise<string> {
  if (held?.token && fresh) return "a ? b : c; // text"; // for (ever);
  try {
    await send().then(() => {
      held = null;
    });
  } catch (error) {
    throw error ?? new Error();
  }
}
""")
    [found] = spa_code.count(tmp_path, "client")
    # if, return, try, await, the assignment, throw; and two functions, if, &&, catch, ??
    assert (found.lines, found.complexity) == (6, 6)
    assert spa_code.count(tmp_path, "none") == []


def test_cold_turns_off_every_cache_that_has_a_size():
    def sizes(model):
        for table, field in model.model_fields.items():
            for kind in (field.annotation, *get_args(field.annotation)):
                yield from ((table, key) for key in getattr(kind, "model_fields", ()) if key.endswith("cache_size"))

    def zeros(tables):
        return {(table, key) for table, keys in tables.items() for key, size in keys.items() if size == 0}

    gateway, services, _ = native._caches_off("internal-token")
    assert zeros(gateway) == set(sizes(GatewaySettings))
    _, others, callers = native._caches_off("token-exchange")
    assert zeros(services) | zeros(others) | zeros(callers) == set(sizes(ServiceSettings))


def test_settings_are_read_from_what_a_process_is_given(system):
    def settings(name):
        process = system.process(name)
        return code.settings_of(process.command, process.environment)

    assert {"client.id", "login.key_file"} <= settings("client/gateway") - settings("none/gateway")
    assert "provider.issuer" in settings("client/tea") - settings("none/tea")


def containers(but=()):
    """These stand for the real file's services, each using one second."""
    found = []
    for name, service in yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].items():
        mappings = [re.sub(r"\$\{\w+:-(\d+)}", r"\1", port).split(":") for port in service.get("ports", [])]
        stats = {
            "cpu_stats": {"cpu_usage": {"total_usage": 10**9}},
            "memory_stats": {"usage": 1500, "stats": {"inactive_file": 500}},
        }
        if name not in but and service.get("restart") != "no":
            found.append(
                SimpleNamespace(
                    labels={"com.docker.compose.service": name},
                    ports={f"{inner}/tcp": [{"HostPort": outer}] for _, outer, inner in mappings},
                    stats=lambda stream, one_shot, stats=stats: stats,
                )
            )
    return found


@pytest.mark.parametrize("name", configurations())
def test_every_configuration_is_found_among_composes_containers(name):
    target = compose.target(containers(), name)
    services = {"internal-token": 3, "opa": 5}.get(name, 2)
    assert target.gateway == f"http://localhost:{8180 + configurations()[name].port_offset}"
    used = {part: meter.read() for part, meter in target.meters.items()}
    assert {part: usage.cpu_seconds for part, usage in used.items()} == {
        "gateway": 1,
        "services": services,
        "keycloak": 2,
        "stores": 2,
    }
    assert used["gateway"].memory_bytes == 1000


def test_a_configuration_that_compose_does_not_run_is_named():
    with pytest.raises(BenchError, match="docker compose up opa"):
        compose.target(containers(but=["opa"]), "opa")

"""A benchmark on a system of its own: code, then cost, then the security tests."""

import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from teapot_cli.commands.check import check_system
from teapot_cli.configuration import Configuration, configuration
from teapot_cli.measuring.scratch import free_port, scratch_system
from teapot_cli.programs.keycloak import VERSION as KEYCLOAK_VERSION
from teapot_cli.system import System, Variant
from teapot_loadtest.bench import code, spa_code
from teapot_loadtest.bench.meters import KeycloakCalls, ProcessMeter
from teapot_loadtest.bench.results import BASELINE, CONTROL, WITH_DPOP, Code, Defences, Function, Part, Subject
from teapot_loadtest.bench.runner import Run, Target
from teapot_loadtest.bench.walk import walk
from teapot_loadtest.login import token_lifetime

SHORT_TOKEN_SECONDS = 2
_LONG_TOKEN_SECONDS = 3600  # so that no refresh falls into a turn; the crowd measures those
_QUIET = {"report_hops": False, "log_requests": False}
_OFF = {"cache_size": 0}
_SPA_SOURCES = Path(__file__).parents[3] / "frontend" / "src"


def subjects(names: Sequence[str], *, quick: bool, dpop: bool = False) -> list[Subject]:
    """Each configuration, and each secured one again with its caches off; in a quick run, only the last.

    With `dpop`, each resource server that takes proofs gets a second row.
    """
    secured = [name for name in names if "provider" in _configuration(name).gateway]
    uncached = secured[-1:] if quick else secured
    found = []
    for name in names:
        found += [Subject(configuration=name, cache=on) for on in (True, False) if on or name in uncached]
        gateway = _configuration(name).gateway
        if dpop and gateway["mode"] == "resource-server" and gateway.get("dpop", "off") != "off":
            found.append(Subject(configuration=name + WITH_DPOP))
    return found


def _configuration(name: str) -> Configuration:
    """`name` may be a pair, such as client+policy."""
    return configuration(*name.split("+", 1))


def measure(run: Run, out: Path, *, quick: bool) -> None:
    names = [subject.configuration for subject in run.results.subjects if subject.cache and not subject.dpop]
    stacks = [_stack(Subject(configuration=name)) for name in names]
    run.results.machine["Keycloak"] = f"{KEYCLOAK_VERSION}, on H2"
    run.results.settings["system"] = "local processes, one of each service; request logs and hop reports off"
    with scratch_system(out / "logs", run.say) as system:
        traced = [
            variant(Subject(configuration=name), code.tracing_environment(_traces(system, stack)))
            for name, stack in zip(names, stacks, strict=True)
        ]
        others = [Subject(configuration=CONTROL), *(each for each in run.results.subjects if not each.cache)]
        system.up([*traced, *map(variant, others)], port=free_port(), brief=quick)
        run.results.machine["servers"] = system.site.state.program_list
        run.say("Tracing the code that each configuration runs")
        with system.admin() as admin, token_lifetime(admin, SHORT_TOKEN_SECONDS):
            walk([system.url(stack) for stack in stacks])
        run.results.code = dict(zip(names, _code(system, stacks).values(), strict=True))
        if not _SPA_SOURCES.is_dir():
            run.results.notes.append("The SPA's security code is not counted: only a clone has its sources.")
        if not quick:  # the tracer has stopped, but it would count as the processes' memory
            system.add(*(variant(Subject(configuration=name)) for name in names))

        cost(run, system, quick=quick)

        run.say("Running the security tests")
        checked = json.dumps(check_system(system, stacks, quick=quick), indent=1, ensure_ascii=False)
        for name, stack in zip(names, stacks, strict=True):
            checked = checked.replace(json.dumps(stack), json.dumps(name))  # a pair runs under a name without a plus
        (out / "check.json").write_text(checked, encoding="utf-8")
        run.results.defences = Defences.model_validate_json(checked)


def cost(run: Run, system: System, *, quick: bool, crowd: bool = True) -> None:
    """On a system that runs the `variant` of each subject, and of the control."""
    control = Subject(configuration=CONTROL)
    targets = {subject: target(system, _stack(subject)) for subject in {*run.results.subjects, control}}

    def restart(chosen: Collection[Subject]) -> None:
        _restart(system, targets, [control] if quick else chosen)

    with closing(KeycloakCalls(system.metrics_url("keycloak"))) as calls, system.admin() as admin:
        with token_lifetime(admin, _LONG_TOKEN_SECONDS):
            run.load(targets, calls, restart=restart, admin=admin)
        if crowd:
            run.crowd(targets, calls, admin)
        with token_lifetime(admin, SHORT_TOKEN_SECONDS):
            run.logins(targets, calls)


def target(system: System, stack: str) -> Target:
    pids = system.pids()
    own = system.stacks[stack].processes
    gateways = [name for name in own if name.partition("/")[2].startswith("gateway")]
    parts: dict[Part, list[str]] = {
        "gateway": gateways,
        "services": [name for name in own if name not in gateways],
        "keycloak": ["keycloak"],
        "stores": [name for name in ("valkey", "mongodb") if name in pids],
    }
    return Target(system.url(stack), {part: ProcessMeter(pids[n] for n in names) for part, names in parts.items()})


def _restart(system: System, targets: dict[Subject, Target], chosen: Collection[Subject]) -> None:
    """New processes for the request that is compared. The kitchen's milk has no part in it."""
    stacks, is_kitchen = system.stacks, system.project.demo
    processes = [name for stack in set(map(_stack, chosen)) for name in stacks[stack].processes]
    names = [name for name in processes if not (is_kitchen and "/milk" in name)]
    system.restart(*names)
    targets.update({subject: target(system, _stack(subject)) for subject in chosen})


def _stack(subject: Subject) -> str:
    """A DPoP row shares the processes of its bearer row."""
    name = subject.configuration.removesuffix(WITH_DPOP).replace("+", "-")
    return name if subject.cache else f"{name}-uncached"


def variant(
    subject: Subject, environment: Mapping[str, str] | None = None, callers: Collection[str] = ("tea",)
) -> Variant:
    """`callers` are the services that call another."""
    name = BASELINE if subject.configuration == CONTROL else subject.configuration
    gateway, services, calling = ({}, {}, {}) if subject.cache else _caches_off(name)
    by_service = {"identity": _QUIET | ({} if subject.cache else {"provider": _OFF, "identity": _OFF})}
    by_service |= dict.fromkeys(callers, calling)
    front, _, back = name.partition("+")
    return Variant(
        front,
        services_of=back or None,
        name=None if _stack(subject) == name else _stack(subject),
        gateway=_QUIET | gateway,
        services=_QUIET | services,
        by_service=by_service,
        environment=environment or {},
    )


def _caches_off(name: str) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """For the gateway, the services and those that call another: verified claims, sessions and exchanged tokens."""
    chosen = _configuration(name)
    gateway = {table: _OFF for table in chosen.gateway if table in ("provider", "login", "token_exchange")}
    if "identity" in chosen.services:
        return gateway, {"identity": _OFF | {"exchange_cache_size": 0}}, {}
    return gateway, {"provider": _OFF}, {"token_exchange": _OFF} if "token_exchange" in chosen.callers else {}


def _traces(system: System, name: str) -> Path:
    return system.folder.path / "traces" / name


def _code(system: System, names: Sequence[str]) -> dict[str, Code]:
    pids, stacks = system.pids(), system.stacks
    traces = {}
    for name in names:
        traced = [each for each in stacks[name].processes if "PYTHONPATH" in system.process(each).environment]
        traces[name] = code.take_traces(_traces(system, name), [pids[process] for process in traced])
    return {
        name: Code(
            functions=[
                *filter(_is_security, code.added_modules(traces[name], traces[BASELINE])),
                *(spa_code.count(_SPA_SOURCES, system.mode(name)) if _SPA_SOURCES.is_dir() else ()),
            ],
            settings=sorted(_settings(system, name) - _settings(system, BASELINE)),
            processes=[
                *sorted(process.partition("/")[2] for process in stacks[name].processes),
                *(["keycloak"] if system.mode(name) != "none" else []),
                "valkey",  # every configuration finds its services through it
                "mongodb",
            ],
        )
        for name in names
    }


def _is_security(function: Function) -> bool:
    """Tea and milk leave security to `teapot_service.access`. What only some run of them is the recipe books."""
    return not function.module.startswith(("teapot_tea.", "teapot_milk."))


def _settings(system: System, stack: str) -> set[str]:
    processes = map(system.process, system.stacks[stack].processes)
    return {
        f"{process.name.partition('/')[2]}: {setting}"
        for process in processes
        for setting in code.settings_of(process.command, process.environment)
    }

"""One OPA for the stack, and an Envoy in front of each instance."""

from pathlib import Path

from teapot_cli.errors import TeapotError
from teapot_cli.launcher.folder import write_atomically
from teapot_cli.launcher.stack import Stack
from teapot_cli.programs.opa_and_envoy import ensure_envoy, ensure_opa, envoy_command, opa_command
from teapot_policy import PolicyError, to_rego
from teapot_runtime.files import FileError
from teapot_service.access.opa import OPA_SECONDS
from teapot_service.access.opa.gate import ANY_ROUTE, METHODS, Route, gate_module
from teapot_service.access.opa.sidecars import envoy_config, opa_authorization
from teapot_service.access.policy_files import PolicyFiles
from teapot_service.settings import ProviderSettings, TLSSettings


def extend(stack: Stack) -> None:
    site, secret = stack.site, stack.secret("opa")
    opa_port = stack.port("opa")
    authorization = stack.folder / "authz.rego"
    write_atomically(authorization, opa_authorization(secret.read_text().strip()))
    command = opa_command(ensure_opa(stack.say), opa_port, authorization)
    gates = {name: stack.plan.services[name].gate for name in stack.project.services}
    unmodified = {name: gate for name, gate in gates.items() if gate and stack.project.services[name].unmodified}
    command += [f"file://{file}" for name, gate in unmodified.items() for file in _write_gate(stack, name, gate)]
    tls = None
    if files := site.tls:
        tls = TLSSettings(**vars(files))
        # Relative to the data folder, where processes run: OPA would cut an absolute path at a colon.
        certificate, key = (file.relative_to(site.folder.path) for file in (files.certificate_file, files.key_file))
        command += [f"--tls-cert-file={certificate}", f"--tls-private-key-file={key}"]
    stack.add_process("opa", command, ready=f"{site.inner_url(opa_port)}/health")

    envoy, keys_url = ensure_envoy(stack.say), f"{site.inner_issuer}/protocol/openid-connect/certs"
    for instance in stack.instances_of(*filter(gates.get, gates)):
        name = f"{instance.name}-envoy"
        port, file = stack.port(name), stack.folder / f"{name}.json"
        listen, service, opa = (f"127.0.0.1:{each}" for each in (port, instance.port, opa_port))
        # One gate for all replicas of a service: they have the same settings.
        gate, guarded = gates[instance.service], instance.service not in unmodified
        seconds = stack.settings_of(instance).get("opa", {}).get("timeout_seconds", OPA_SECONDS)
        config = envoy_config(
            listen, service, opa, secret, tls, gate=gate, keys_url=keys_url, guarded=guarded, opa_seconds=seconds
        )
        write_atomically(file, config)
        instance.url = site.inner_url(port)
        ready = f"{instance.url}/healthz" if guarded else f"tcp://{listen}"
        stack.add_process(name, envoy_command(envoy, file), ready=ready)


def _write_gate(stack: Stack, service: str, gate: str) -> list[Path]:
    """A Teapot service puts its rules and its gate into OPA itself. For any other, OPA starts with them."""
    project, package = stack.project, f"teapot.{gate}"
    try:
        rules = to_rego(PolicyFiles([project.policy_file] if project.policy_file else [], strict=True).engine, package)
    except (FileError, PolicyError) as error:
        raise TeapotError(str(error)) from None
    routes: list[Route] = []
    # The gate takes the first route that fits, and the gateway the longest prefix and then the method.
    ours = [route for route in stack.plan.gateway["routes"] if route.get("service") == service]
    for route in sorted(ours, key=lambda route: (-len(route["prefix"]), "methods" not in route)):
        below = [route["prefix"], route["prefix"].rstrip("/") + "/{path:path}"]
        for method in route.get("methods", METHODS):
            routes += [Route(method, path, public=True) for path in route.get("public_paths", [])]
            routes += [Route(method, path, public=route.get("public", False)) for path in below]
    provider = ProviderSettings(issuer=stack.site.issuer, audience=project.audience(service))
    files = {
        f"{gate}.rules.rego": rules,
        f"{gate}.gate.rego": gate_module(gate, package, provider, [*routes, *ANY_ROUTE]),
    }
    for name, text in files.items():
        write_atomically(stack.folder / name, text)
    return [stack.folder / name for name in files]

"""The servers that every configuration shares: Keycloak, Valkey and MongoDB."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from valkey import ValkeyError

from teapot_cli import programs
from teapot_cli.errors import TeapotError
from teapot_cli.launcher import mongodb, mongodb_users, own_servers
from teapot_cli.launcher.deployment import Deployment
from teapot_cli.launcher.folder import DataFolder, write_atomically
from teapot_cli.launcher.processes import Process, Supervisor
from teapot_cli.launcher.readiness import wait_until_ready
from teapot_cli.programs.cache import Say, silent
from teapot_cli.programs.keycloak import prepared_database
from teapot_runtime import valkey_users

ADMIN_USER = "admin"
ADMIN_CLIENT = "teapot-admin"


def stores(site: Deployment, say: Say = silent) -> list[Process]:
    """Those that the project needs and the user does not bring. The state notes which program each one is."""
    own = site.state.own
    needed = {_valkey: not own.valkey, _mongodb: not own.mongodb and site.project.needs_mongodb}
    return [start(site, say) for start in needed if needed[start]]


def grant_valkey(site: Deployment, services: Mapping[str, Sequence[str]]) -> None:
    """Give the gateway and these services their users in the embedded server, now and after its next restart."""
    if site.state.own.valkey:
        return
    for user in ("gateway", *services):
        site.folder.secret(valkey_users.password_name(user))
    file = site.folder.run / "valkey.conf"
    lines = file.read_text().splitlines()
    wanted = valkey_users.configuration(site.folder.secrets, services).splitlines()
    if not (changed := {line.split()[1]: line for line in wanted if line not in lines}):
        return
    password = site.folder.secret("valkey").read_text()
    try:
        with own_servers.valkey_client(site.valkey_url, password=password, socket_timeout=10) as store:
            for user, line in changed.items():
                store.execute_command("ACL", "SETUSER", user, "reset", *line.split()[2:])
    except ValkeyError as error:
        raise TeapotError(f"Valkey's users could not be made: {error}") from None
    kept = [line for line in lines if not (line.startswith("user ") and line.split()[1] in changed)]
    write_atomically(file, "".join(f"{line}\n" for line in (*kept, *changed.values())))


def start_stores(site: Deployment, supervisor: Supervisor, processes: list[Process]) -> None:
    """Returns when they answer. A database that lacks its root user first runs without `--auth`, to be given one."""
    database = next((process for process in processes if process.name == "mongodb"), None)
    if database and not mongodb_users.has_root(site, storage := mongodb.storage_in(site.folder.path)):
        supervisor.add([replace(database, command=[word for word in database.command if word != "--auth"])])
        wait_until_ready(supervisor, [database.name], None)
        mongodb_users.set_root(site, storage)
        supervisor.remove([database.name])
    supervisor.add(processes)
    wait_until_ready(supervisor, [process.name for process in processes], None)


def keycloak_was_ready(site: Deployment) -> None:
    if not site.state.own.postgres:
        _first_start_marker(site.folder).unlink(missing_ok=True)


def _first_start_marker(folder: DataFolder) -> Path:
    """Exists until Keycloak has been ready once. It cannot go on with a database whose creation was cut short."""
    return folder.path / "keycloak" / "first-start"


def _keycloak_database(site: Deployment) -> dict[str, str]:
    if site.state.own.postgres:
        return own_servers.keycloak_variables(site.state.own.postgres)
    home = site.folder.path / "keycloak"
    if (is_new := not home.exists()) or _first_start_marker(site.folder).exists():
        shutil.rmtree(home, ignore_errors=True)
        write_atomically(_first_start_marker(site.folder), "")
        if is_new and (prepared := prepared_database()).exists():  # a second try does without, in case it is damaged
            shutil.copyfile(prepared, home / prepared.name)
    # Without WRITE_DELAY=0, H2 acknowledges writes that a `kill -9` then loses.
    return {"KC_DB_URL": f"jdbc:h2:file:{home / 'keycloak'};NON_KEYWORDS=VALUE;DB_CLOSE_ON_EXIT=FALSE;WRITE_DELAY=0"}


def keycloak(site: Deployment, java: list[str]) -> Process:
    options = {
        "hostname": site.keycloak_url,
        "hostname-backchannel-dynamic": "true",
        "http-host": "127.0.0.1",
        "http-management-port": site.port("keycloak-management"),
        "cache": "local",
        # The demo accounts are shared. By default, of two sign-ins to one account at one moment, one is refused.
        "spi-brute-force-protector--default-brute-force-detector--allow-concurrent-requests": "true",
    }
    if tls := site.tls:
        options |= {
            "https-port": site.state.port,
            "https-certificate-file": tls.certificate_file,
            "https-certificate-key-file": tls.key_file,
            "truststore-paths": tls.ca_file,  # for its logout calls to the gateways
        }
    else:
        options |= {"http-enabled": "true", "http-port": site.state.port}
    return Process(
        "keycloak",
        [*java, "start", "--optimized", *(f"--{key}={value}" for key, value in options.items())],
        {
            **_keycloak_database(site),
            "KC_BOOTSTRAP_ADMIN_USERNAME": ADMIN_USER,
            "KC_BOOTSTRAP_ADMIN_PASSWORD": site.folder.secret("keycloak-admin").read_text(),
            "KC_BOOTSTRAP_ADMIN_CLIENT_ID": ADMIN_CLIENT,
            "KC_BOOTSTRAP_ADMIN_CLIENT_SECRET": site.folder.secret(ADMIN_CLIENT).read_text(),
        },
        ready=f"{site.inner_keycloak_url}/realms/master",
    )


def _valkey(site: Deployment, say: Say) -> Process:
    (site.folder.path / "valkey").mkdir(mode=0o700, exist_ok=True)
    program, port = programs.valkey(say), site.port("valkey")
    site.state.programs["valkey"] = str(program)
    listening = f"port {port}\n"
    if site.tls:
        certificate, key = (it.relative_to(site.folder.path) for it in (site.tls.certificate_file, site.tls.key_file))
        # Beside `dir`, where Valkey goes before it reads them.
        listening = (
            f"port 0\ntls-port {port}\ntls-cert-file ../{certificate}\ntls-key-file ../{key}\ntls-auth-clients no\n"
        )
    # In a file, since every user of the machine can read a command line. A refresh token is good for one use, so
    # a lost write would be a lost session: each one is on disk before it is acknowledged.
    write_atomically(
        site.folder.run / "valkey.conf",
        f"bind 127.0.0.1\n{listening}requirepass {site.folder.secret('valkey').read_text()}\n"
        'dir valkey\nappendonly yes\nappendfsync always\nsave ""\n',
    )
    return Process("valkey", [str(program.path), "run/valkey.conf"], ready=f"tcp://127.0.0.1:{port}")


def _mongodb(site: Deployment, say: Say) -> Process:
    program, port = mongodb.choose(site.folder.path, say), site.port("mongodb")
    site.state.programs["mongodb"] = str(program)
    (site.folder.path / (storage := mongodb.STORAGE[program.name])).mkdir(mode=0o700, exist_ok=True)
    mongodb.note_writer(site.folder.path, str(program))
    tls = mongodb.tls_options(program, site.tls, site.folder.run) if site.tls else []
    command = [*mongodb.command(program, storage, port), "--auth", *tls]
    return Process("mongodb", command, ready=f"tcp://127.0.0.1:{port}")

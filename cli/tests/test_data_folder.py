import socket
import ssl
import stat
from pathlib import Path

import pymongo
import pytest

from teapot_cli.errors import TeapotError
from teapot_cli.launcher import ports
from teapot_cli.launcher.certificates import Certificates
from teapot_cli.launcher.deployment import Deployment
from teapot_cli.launcher.folder import DataFolder, State
from teapot_cli.programs import SECANTUSDB
from teapot_runtime.secret_files import hand_out
from tests.support import run
from tests.support.programs import database_program


@pytest.mark.parametrize("name", ["password", "key.pem"])
def test_a_secret_is_made_once_and_for_its_owner_alone(tmp_path, name):
    one, other = DataFolder(tmp_path / "one"), DataFolder(tmp_path / "other")
    assert one.secret(name).read_text() == one.secret(name).read_text() != other.secret(name).read_text()
    assert stat.S_IMODE(one.secret(name).stat().st_mode) == 0o600
    assert [path.name for path in one.secrets.iterdir()] == [name]


def test_each_reader_is_handed_only_its_own_secrets(tmp_path):
    hand_out(tmp_path, "tea", ["valkey", "mongodb-tea"])
    hand_out(tmp_path, "gateway", ["valkey"])
    assert [path.name for path in (tmp_path / "gateway").iterdir()] == ["valkey"]
    assert (tmp_path / "gateway/valkey").read_text() == (tmp_path / "tea/valkey").read_text()
    assert stat.S_IMODE((tmp_path / "tea/valkey").stat().st_mode) == 0o600


@pytest.mark.parametrize(("text", "cause"), [('{"version": 2}', "another version"), ('{"vers', "damaged")])
def test_an_unreadable_state_file_is_named(tmp_path, text, cause):
    (tmp_path / "state.json").write_text(text)
    with pytest.raises(TeapotError, match=f"state.json is .*{cause}"):
        DataFolder(tmp_path).read_state()


def test_only_one_start_at_a_time(tmp_path):
    folder = DataFolder(tmp_path)
    folder.create()
    with folder.lock(), pytest.raises(TeapotError, match="already starting"), folder.lock(wait=False):
        pass


def test_inner_ports_are_below_those_of_outgoing_connections():
    kernel = Path("/proc/sys/net/ipv4/ip_local_port_range")
    lowest = int(kernel.read_text().split()[0]) if kernel.exists() else 49152
    assert ports.BLOCKS[-1] + ports.BLOCK_SIZE <= lowest


def test_no_port_that_teapot_chooses_is_one_that_browsers_refuse(monkeypatch):
    monkeypatch.setattr(ports, "is_free", lambda _: True)
    assert [first for first in range(10_064, 10_096) if not ports.are_usable(first)] == list(range(10_072, 10_081))
    assert max(ports.BAD_PORTS) < ports.BLOCKS[0]


def test_a_block_is_passed_over_if_one_of_its_ports_is_taken_or_public():
    block = next(ports.free_blocks(State()))
    assert next(ports.free_blocks(State(block=block))) == block
    assert next(ports.free_blocks(State(block=block, port=block - 3))) != block
    with socket.create_server(("127.0.0.1", block + 77)):
        assert next(ports.free_blocks(State(block=block))) != block


def test_a_name_keeps_its_port_until_the_block_is_full():
    state = State(block=16_000)
    given = [ports.inner_port(state, str(number)) for number in range(ports.BLOCK_SIZE - 1)]
    assert sorted(given) == list(range(16_001, 16_400))
    assert ports.inner_port(state, "7") == given[7]
    with pytest.raises(TeapotError, match="inner ports are in use"):
        ports.inner_port(state, "one more")


def test_the_driver_gives_up_an_idle_connection_before_the_database_does(tmp_path):
    limit = run(
        database_program(SECANTUSDB).path,
        "-c",
        "from secantus import server; print(server.DEFAULT_CLIENT_IDLE_TIMEOUT_S)",
    )
    url = Deployment(DataFolder(tmp_path), State(block=16_000)).mongodb_url
    with pymongo.MongoClient(url, connect=False) as client:
        assert client.options.pool_options.max_idle_time_seconds < float(limit)


def handshake(certificates, hostname):
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    serving.load_cert_chain(certificates.certificate_file, certificates.key_file)
    trusting = ssl.create_default_context(cafile=certificates.ca_file)
    trusting.verify_flags |= ssl.VERIFY_X509_STRICT
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, server = trusting.wrap_bio(down, up, server_hostname=hostname), serving.wrap_bio(up, down, server_side=True)
    for side in (client, server):
        with pytest.raises(ssl.SSLWantReadError):
            side.do_handshake()
    client.do_handshake()


def test_the_certificate_is_good_for_loopback_only_and_the_authority_can_sign_no_other(tmp_path):
    certificates = Certificates.at(tmp_path)
    certificates.ensure()
    authority = certificates.ca_file.read_text()
    certificates.ensure()
    assert certificates.ca_file.read_text() == authority
    handshake(certificates, "localhost")
    handshake(certificates, "127.0.0.1")
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(certificates, "bank.example")
    assert [path for path in tmp_path.iterdir() if "PRIVATE KEY" in path.read_text()] == [certificates.key_file]

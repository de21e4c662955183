import pytest

from teapot_cli.configuration import FOLDER, configuration, configurations, merge
from teapot_cli.errors import TeapotError
from teapot_cli.measuring import native


def test_the_ports_and_the_defaults_are_the_published_ones():
    found = configurations()
    order = ["client", "resource-server", "none", "introspection", "internal-token", "policy", "opa", "token-exchange"]
    assert {name: each.port_offset for name, each in found.items()} == dict(zip(order, range(1, 9), strict=True))
    assert [name for name, each in found.items() if each.default] == order[:3]


def test_client_differs_from_resource_server_only_at_the_gateway():
    found = configurations()
    assert found["client"].services == found["resource-server"].services != {}
    assert (found["client"].gateway["mode"], found["resource-server"].gateway["mode"]) == ("client", "resource-server")


def test_merging_goes_table_by_table_and_changes_neither_side():
    base = {"provider": {"issuer": "a", "audience": "b"}, "gone": 1}
    merged = merge(base, {"provider": {"issuer": "c"}, "gone": None})
    assert merged == {"provider": {"issuer": "c", "audience": "b"}}
    assert base == {"provider": {"issuer": "a", "audience": "b"}, "gone": 1}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('description = "x"\nport_offset = 1\nservises = {}', "own.toml: servises"),
        ('description = "x"', "own.toml: port_offset"),
        ('extends = "own"', "own.toml: extends"),
        ('extends = "other"', "own.toml: extends"),
        ("description = ", "not valid TOML"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(TeapotError, match=cause):
        configurations(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "none.toml").write_text((FOLDER / "none.toml").read_text(), encoding=encoding, newline="\r\n")
    assert configurations(tmp_path)["none"] == configurations()["none"]


def test_the_benchmark_turns_off_a_cache_that_the_services_have():
    for subject in native.subjects(list(configurations()), quick=False):
        if not subject.cache:
            services = native.variant(subject).services
            [section] = [
                name for name, value in services.items() if isinstance(value, dict) and value["cache_size"] == 0
            ]
            kind = configuration(subject.configuration).services["access"]
            assert section == ("identity" if kind == "internal-token" else "provider")

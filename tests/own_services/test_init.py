"""`teapot init`, and how it and `check` read an OpenAPI document."""

import json
from pathlib import Path

import pytest
import yaml
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from teapot_cli import _first_project
from teapot_cli._plan import plan
from teapot_cli._project import read_project
from teapot_cli.configuration import configuration
from teapot_cli.errors import TeapotError
from teapot_cli.main import app
from teapot_loadtest._project import openapi

ORDERS = Path(__file__).with_name("services").joinpath("openapi.yaml").read_text().replace("BASE", "v1")
INVOICE = "/v1/invoices/00000000-0000-4000-8000-000000000001"


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(document=None, *arguments):
        if document is not None:
            Path("api").write_bytes(document if isinstance(document, bytes) else document.encode())
        options = ["--openapi", "api"] if document is not None else []
        assert CliRunner().invoke(app, ["init", *options, *arguments], catch_exceptions=False).exit_code == 0
        return read_project("teapot.toml")

    return run


def with_paths(paths, **more):
    return json.dumps({"openapi": "3.1.0", "paths": paths} | more)


@pytest.mark.parametrize(
    "document",
    [
        ORDERS,
        ORDERS.replace("\n", "\r\n").encode("utf-16"),
        ORDERS.replace("3.0.3", "3.1"),
        json.dumps(yaml.safe_load(ORDERS), indent="\t").encode("utf-8-sig"),
    ],
    ids=["YAML", "UTF-16", "a number as version", "JSON"],
)
def test_a_document_becomes_a_project_that_lists_only_reads(init, document):
    project = init(document, "--", "node", "orders.js", "--port", "${port}")

    [service] = project.services.values()
    assert (project.name, service.prefixes, service.openapi, service.checks_tokens) == ("orders", ("/v1",), "api", True)
    assert service.command == ("node", "orders.js", "--port", "${port}")
    listed = [(each.method, each.path, each.public, each.prefix) for each in project.requests]
    assert listed == [
        ("GET", "/v1/hours", True, None),
        ("GET", "/v1/orders", False, None),
        ("GET", INVOICE, False, "/v1/invoices"),
    ]
    assert not Path("stand_in.py").exists()


def test_a_write_needs_only_uncommenting(init):
    init(ORDERS)
    file = Path("teapot.toml")
    lines = ("# [[requests]]", "# method", "# path", "# prefix", "# json")
    file.write_text("\n".join(line[2:] if line.startswith(lines) else line for line in file.read_text().splitlines()))

    writes = [(each.method, each.path, each.body) for each in read_project(file).requests if each.method != "GET"]
    assert writes == [("POST", "/v1/orders", {"item": "kettle"}), ("DELETE", "/v1/orders/1", None)]


def test_only_what_the_document_calls_public_is_public(init):
    paths = {"/silent": {"get": {}}, "/optional": {"get": {"security": [{}, {"key": []}]}}, "/healthz": {"get": {}}}
    assert {each.path: each.public for each in init(with_paths(paths)).requests} == {
        "/silent": False,
        "/optional": True,
        "/healthz": False,
    }


@pytest.mark.parametrize("present", ["teapot.toml", "stand_in.py"])
def test_nothing_is_overwritten_and_nothing_is_half_written(init, present):
    Path(present).write_text("mine")
    with pytest.raises(TeapotError, match=f"{present} exists"):
        init()
    assert {path.name: path.read_text() for path in Path().iterdir()} == {present: "mine"}


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ('swagger: "2.0"', "Swagger 2 document"),
        ("openapi: 4.0.0", "is OpenAPI '4.0.0'"),
        ("asyncapi: 3.0.0", "not an OpenAPI document"),
        ("", "not an OpenAPI document"),
        ('{"openapi": "3.1.0",}', "not valid JSON"),
        ("openapi: 3.1.0\npaths: [", "not valid YAML.*line 2"),
        ("a: !!python/name:os.getcwd", "not valid YAML"),
        ("openapi: 3.1.0\nwebhooks: {}", "no operations"),
        (with_paths({"/a": {"$ref": "a.yaml"}}), "bundle it"),
        (with_paths({"orders": {"get": {}}}), "must begin with a slash"),
        ("[" * 5000, "nested too deeply"),
        (
            "k0: &k0 {a: 1}\n" + "".join(f"k{n + 1}: &k{n + 1} {{<<: [*k{n}, *k{n}]}}\n" for n in range(40)),
            "(keys|not an OpenAPI)",
        ),
    ],
    ids=range(12),
)
def test_a_document_that_cannot_be_used_is_named_with_the_cause(init, document, cause):
    with pytest.raises(TeapotError, match=f"^api.*{cause}"):
        init(document)
    assert not Path("teapot.toml").exists()


def test_a_public_path_that_the_gateway_cannot_open_still_gives_a_project_that_starts(init):
    project = init(with_paths({"/odata/$metadata": {"get": {"security": []}}}))
    assert [(each.public, each.service) for each in project.requests] == [(True, "api")]
    assert plan(project, configuration("client")).gateway["routes"]


def test_a_large_document_gives_a_file_that_still_opens(init):
    project = init(with_paths({f"/p{number}": {"get": {"summary": "é" * 500}} for number in range(900)}))
    assert len(project.requests) == _first_project.MAX_LISTED
    assert "700 more operations" in Path("teapot.toml").read_text()


awkward = st.lists(
    st.sampled_from(
        [
            '"',
            "'''",
            "\n",
            "\r",
            "\\",
            "\x7f",
            "\x1b",
            "\0",
            "\ud800",
            "😀",
            "{x}",
            "${port}",
            "#",
            "?",
            "/",
            "..",
            "a",
            "\npublic = true\n",
        ]
    )
).map("".join)


@settings(derandomize=True, max_examples=50, deadline=None, database=None, phases=[Phase.generate])
@given(awkward)
def test_the_documents_text_stays_text(tmp_path_factory, words):
    operation = {
        "summary": words,
        "security": [{"oauth": [words]}],
        "parameters": [{"in": "query", "name": words, "required": True, "example": words}],
        "requestBody": {"content": {"application/json": {"example": {words: [words]}}}},
    }
    paths = {"/plain": {"get": operation, "post": operation}, f"/x{words}": {"get": operation}}
    document = openapi.parse(with_paths(paths), "api")
    file = tmp_path_factory.getbasetemp() / "awkward.toml"
    file.write_text(_first_project.text(_first_project.name_from(words) or "shop", (), document, "api"))

    requests, kept = read_project(file).requests, words.replace("\ud800", "?")[:200]
    assert requests[0].body == {kept: [kept]}
    assert len(requests) <= 2 and all(each.method == "GET" and not each.public for each in requests)


@pytest.mark.parametrize(
    ("parameter", "value"),
    [
        ({"schema": {"type": "integer", "minimum": 100}}, "100"),
        ({"schema": {"enum": ["green", "black"]}}, "green"),
        ({"schema": {"anyOf": [{"type": "boolean"}, {"type": "null"}]}}, "true"),
        ({"examples": {"one": {"value": "a/b c?"}}}, "a%2Fb%20c%3F"),
        ({"example": ".."}, "1"),
        ({"schema": {"$ref": "#/paths/~1a~1{x}/get/loop"}}, "1"),
    ],
)
def test_a_path_parameter_gets_a_value_that_stays_in_its_segment(parameter, value):
    get = {"parameters": [{"in": "path", "name": "x"} | parameter], "loop": {"$ref": "#/paths/~1a~1{x}/get/loop"}}
    [operation] = openapi.parse(with_paths({"/a/{x}": {"get": get}}), "api").operations
    assert operation.path == f"/a/{value}"


def test_a_request_belongs_to_the_operation_that_a_router_would_choose():
    document = openapi.parse(with_paths({path: {"get": {}} for path in ("/a/{x}", "/a/new", "/a/{x}/b")}), "api")
    found = [document.operation_of("GET", path) for path in ("/a/new?q=1", "/a/7", "/a/7/b", "/a/")]
    assert [each and each.template for each in found] == ["/a/new", "/a/{x}", "/a/{x}/b", None]

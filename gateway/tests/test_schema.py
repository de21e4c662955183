"""`--schema`, held against a validator that we did not write and against the gateway itself."""

import json
import sys
import tomllib

import jsonschema_rs
import pytest
from pydantic import ValidationError

from teapot_gateway import Settings
from teapot_gateway._schema import schema_text
from tests.support import ROOT, run

FILE = ROOT / "examples/gateway.schema.json"
EXAMPLES = sorted([*ROOT.glob("examples/*/gateway.toml"), *ROOT.glob("examples/providers/*.toml")])
SCHEMA = json.loads(schema_text())
VALIDATOR = jsonschema_rs.validator_for(SCHEMA, validate_formats=True, ignore_unknown_formats=False)

START = 'mode = "resource-server"\npublic_url = "http://localhost"\n'
PROVIDER = '[provider]\nissuer = "http://localhost"\naudience = "api"\n'
ROUTE = f'{PROVIDER}[[routes]]\nprefix = "/"\nupstream = "http://localhost"\n'
CLIENT = f'{PROVIDER}[client]\nid = "a"\n'


def test_the_command_needs_no_settings_and_prints_the_file_that_the_examples_point_to():
    printed = run(sys.executable, "-m", "teapot_gateway", "--schema")
    assert printed == FILE.read_text(), "Run: teapot-gateway --schema > examples/gateway.schema.json"
    jsonschema_rs.meta.validate(json.loads(printed))


def test_every_setting_is_described_in_a_sentence():
    tables = {"": SCHEMA, **SCHEMA["$defs"]}
    texts = {
        f"{name}.{key}": each.get("description", "")
        for name in tables
        for key, each in tables[name]["properties"].items()
    }
    assert len(texts) > 100
    assert [key for key, text in texts.items() if not text.endswith(".")] == []


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: str(path.relative_to(ROOT)))
def test_an_example_points_to_the_schema_and_is_valid(example):
    directive, target = example.read_text().splitlines()[0].split(" ", 1)
    assert (directive, (example.parent / target).resolve()) == ("#:schema", FILE.resolve())
    VALIDATOR.validate(tomllib.loads(example.read_text()))


def verdicts(text):
    document = tomllib.loads(START + text)
    try:
        accepted = bool(Settings.model_validate(document))
    except ValidationError:
        accepted = False
    return VALIDATOR.is_valid(document), accepted


@pytest.mark.parametrize(
    "text",
    [
        f'workers = "auto"\n{PROVIDER}',
        f'workers = 64\ntrusted_proxies = ["10.0.0.0/8", "::1"]\n{PROVIDER}',
        f'{PROVIDER}other_audiences = "one"\naccess_token_types = ["JWT", "none"]',
        f'{PROVIDER}required_claims = {{ a = 1, b = true, c = "*" }}',
        f'{CLIENT}extra_parameters = {{ max_age = 300, offline = true, prompt = "login" }}',
        f'{ROUTE}roles = "realm:admin"\nmethods = "GET"\nkeep_headers = "x-real-ip"',
        f'{ROUTE}roles = ["realm:admin"]\nmethods = ["GET"]\nrate_limit = "100/minute"',
        *(f"{ROUTE}max_body_bytes = {size}" for size in ("0", '"1024"', '"10MB"', '"1.5 GiB"', '"2kb"')),
    ],
)
def test_both_take_each_spelling(text):
    assert verdicts(text) == (True, True)


@pytest.mark.parametrize(
    "text",
    [
        f'workers = "many"\n{PROVIDER}',
        f"workers = 65\n{PROVIDER}",
        f'log_subjects = "all"\n{PROVIDER}',
        f'{PROVIDER}audiences = ["a"]',
        f"{CLIENT}extra_parameters = {{ a = [] }}",
        f"{ROUTE}roles = 7",
        f"{ROUTE}keep_headers = {[f'x-{number}' for number in range(65)]}",
        *(f"{ROUTE}max_body_bytes = {size}" for size in ("-1", '"1,5 MB"', '"ten"')),
        f'{PROVIDER}[[routes]]\nupstream = "http://localhost"',
    ],
    ids=lambda text: text.replace(PROVIDER, "")[-30:],
)
def test_both_refuse_each_mistake(text):
    assert verdicts(text) == (False, False)


def test_the_earlier_name_of_a_table_is_still_valid():
    VALIDATOR.validate(tomllib.loads(f'{START}[trade]\nurl = "http://localhost"\nsecret_file = "a"'))

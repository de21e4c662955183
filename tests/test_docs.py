"""The manual against the product: its links, its error codes, and the README's curl examples."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from docs._tools import generate
from teapot_cli.configuration import configurations
from tests.support import ROOT
from tests.support.programs import needed

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*/*.md"), *ROOT.glob("libs/*/*.md")])
CODE = re.compile(r'(?:Problem\(\s*[^,"]+,|unavailable\(|__init__\(\d+,|\bcode =)\s*"([a-z_]+)"')


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_generated_parts_are_up_to_date():
    pages = {page.name: page.read_text() for page in generate.PAGES}
    used = {part[2].split()[0] for text in pages.values() for part in generate.PART.finditer(text)}
    assert used == generate.WRITERS.keys()
    assert [name for name, text in pages.items() if generate.renewed(text) != text] == [], "run `make generate`"


def test_each_configuration_is_shown():
    shown = re.findall(r"<!-- generated: configuration (\S+) -->", (ROOT / "docs/choosing.md").read_text())
    assert sorted(shown) == sorted(configurations())


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme] == []


def test_every_error_code_of_the_gateway_is_explained():
    sources = [*ROOT.glob("gateway/teapot_gateway/**/*.py"), *ROOT.glob("libs/runtime/*/server/*.py")]
    codes = {code for source in sources for code in CODE.findall(source.read_text())}
    assert {"login_stale", "upstream_timeout", "headers_too_large"} <= codes
    page = (ROOT / "docs/troubleshooting.md").read_text()
    assert {code for code in codes if f"`{code}`" not in page} == set()


def test_the_readmes_curl_examples_print_what_it_shows(system, credentials):
    needed(shutil.which("curl"), "curl")
    with system.http(headers=credentials(None, "tea-admin")) as http:  # Other tests may have emptied the jug.
        http.put(f"{system.url('resource-server')}/api/milk", json={"millilitres": 10_000}).raise_for_status()
    [block] = re.findall(r"```console\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    block = re.sub(r"localhost:818(\d)", lambda match: f"localhost:{system.site.state.port + int(match[1])}", block)
    lines = block.replace("\\\n", "").splitlines()
    script = "\n".join(f"{line[2:]}; echo" for line in lines if line.startswith("$ "))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"TEAPOT_DATA_DIR": str(system.folder.path), "PATH": path, "NO_PROXY": "localhost"}
    printed = subprocess.run(["sh", "-ec", script], env=environment, capture_output=True, text=True, check=True).stdout

    assert [line for line in printed.splitlines() if line] == [line for line in lines if not line.startswith("$ ")]


def test_each_threat_names_a_case_or_a_test_that_exists():
    def defined_in(*patterns):
        files = [file for pattern in patterns for file in ROOT.glob(pattern)]
        return {name for file in files for name in re.findall(r"def (\w+)", file.read_text())}

    cases = {name.replace("_", "-") for name in defined_in("loadtest/*/defences/cases/*.py")}
    tests = defined_in("tests/**/test_*.py", "gateway/tests/**/test_*.py", "libs/*/tests/test_*.py")
    table = (ROOT / "docs/security.md").read_text().partition("| tested by |\n")[2].partition("\n\n")[0]
    named = [re.findall(r"`([\w-]+)`", row.split("|")[-2]) for row in table.splitlines()[1:]]
    assert len(named) > 10 and all(named)
    assert {name for row in named for name in row} - cases - tests == set()

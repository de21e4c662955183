"""JupyterLab, set up by following docs/protect-an-application.md from an empty folder. Only the ports differ."""

import json
import os
import re
import sys

import pytest
from playwright.sync_api import expect

from gateway.tests.support.processes import port
from tests.applications.support import sign_in
from tests.support import ROOT, run, uv, wait_until

pytestmark = pytest.mark.slow

PAGE = (ROOT / "docs/protect-an-application.md").read_text()
QUIET = {
    "LabApp": {
        "news_url": None,
        "extension_manager": "readonly",
        "check_for_updates_class": "jupyterlab.NeverCheckForUpdate",
    },
    "ServerApp": {"allow_root": True},  # as tests in a container are
}


@pytest.fixture
def url(programs, system, new_client, serve, tmp_path):
    gateway, lab = port(), port()
    name = f"notebook-{gateway}"
    text = PAGE.replace("8080", str(gateway)).replace("8888", str(lab)).replace('"notebook"', f'"{name}"')
    text = text.replace("http://localhost:8180/realms/teapot", system.issuer)
    blocks = re.findall(r"```\w+\n(.*?)```", text, re.DOTALL)
    install, client, secrets, settings, start_lab, start_gateway = blocks

    # The same with uv, and with the JupyterLab that the tests share.
    assert "pip install ~/teapot/gateway jupyterlab" in install
    uv("venv", "--python", sys.executable, tmp_path / ".venv")
    uv("pip", "install", "--python", tmp_path / ".venv", "--constraint", ROOT / "constraints.txt", ROOT / "gateway")

    new_client(None, secret="s" * 40, **json.loads(client))
    path = {"PATH": os.pathsep.join([str(tmp_path / ".venv/bin"), str(programs), os.environ["PATH"]])}
    run("sh", "-ec", secrets.replace("THE-CLIENT-SECRET", "s" * 40), cwd=tmp_path, env=os.environ | path)
    (tmp_path / "gateway.toml").write_text(settings)
    (tmp_path / ".jupyter").mkdir()
    (tmp_path / ".jupyter/jupyter_server_config.json").write_text(json.dumps(QUIET))
    serve(lab, "sh", "-ec", start_lab, **path)
    serve(gateway, "sh", "-ec", start_gateway, **path, TEAPOT_GATEWAY_LISTEN=f"127.0.0.1:{gateway}")
    [token] = set(wait_until(lambda: re.findall(r"token=(\w{20,})", (tmp_path / f"{lab}.log").read_text())))
    return f"http://localhost:{gateway}", token


@pytest.mark.release
def test_start_a_kernel_run_a_cell_save_upload_and_sign_out(url, page, five_megabytes, tmp_path):
    url, token = url
    sign_in(page, f"{url}/lab?token={token}")
    page.locator('.jp-LauncherCard[data-category="Notebook"]').first.click()
    page.get_by_text(re.compile(r"\| Idle")).wait_for()

    page.locator(".jp-Cell .cm-content").first.fill(
        "display({'text/html': f'<!--{\"x\" * 2_000_000}-->{6 * 7} cups'}, raw=True)"
    )
    page.keyboard.press("Shift+Enter")
    page.locator(".jp-OutputArea-output").get_by_text("42 cups").wait_for()
    page.keyboard.press("ControlOrMeta+s")
    page.get_by_role("button", name="Rename").click()
    wait_until(lambda: page.wait_for_timeout(100) or (tmp_path / "work/Untitled.ipynb").stat().st_size > 2_000_000)

    with page.expect_file_chooser() as chooser:
        page.get_by_title("Upload Files").first.click()
    chooser.value.set_files(five_megabytes)
    uploaded = tmp_path / "work" / five_megabytes.name
    wait_until(
        lambda: page.wait_for_timeout(100) or uploaded.read_bytes() == five_megabytes.read_bytes(), ignoring=OSError
    )

    other = page.context.new_page()
    other.goto(f"{url}/auth/logout")
    other.get_by_role("button", name="Sign out").click()
    expect(other.get_by_role("heading")).to_have_text("You are signed out")
    assert page.evaluate("fetch('/api/contents').then(reply => reply.status)") == 401

import subprocess
import sys
import venv
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_guard_installs_alone(tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "-q", Path(__file__).parents[1]], check=True
    )
    script = (
        "import importlib.util, teapot_guard;"
        "teapot_guard.Guard.for_issuer('https://id.example', audience='api').require('realm:cook');"
        "assert not any(map(importlib.util.find_spec, ['teapot_service', 'valkey', 'pymongo']))"
    )
    subprocess.run([python, "-I", "-c", script], check=True)

"""Generates what Compose and the chart know of the kitchen from its plans. `make generate` writes the files."""

import json
import re
from pathlib import Path

from teapot_cli._containers import chart, compose
from teapot_cli._containers.kitchen import NOTICE, Kitchen, gateway_toml
from teapot_cli._project import Project
from teapot_cli.errors import TeapotError


def generated(project: Project, root: Path) -> dict[str, str]:
    """Each file's text, by its path in the clone at `root`."""
    kitchen = Kitchen(project)
    shared = {"demo": {"accounts": kitchen.accounts}, "routes": kitchen.routes}
    files = {
        **compose.files(kitchen),
        "cli/teapot_cli/kitchen-gateway.toml": f"{NOTICE}\n# Compose's gateways start from it.\n{gateway_toml(shared)}",
        "deploy/teapot/files/kitchen.yaml": chart.data(kitchen, root),
    }
    # These files are written by hand, except for the lines that list the services or the configurations.
    packages = [f"!{name}-service/{str(own.module).partition('.')[0]}" for name, own in project.services.items()]
    in_schema = [f'    "{name}": {{"$ref": "#/definitions/service"}},' for name in kitchen.services]
    choices = json.dumps(["", *kitchen.plans, *kitchen.pairs])
    for path, pattern, lines in (
        (".dockerignore", r"![\w-]+-service/\w+", sorted(packages)),
        ("deploy/teapot/values.yaml", r"[\w-]+: \*service", [f"{name}: *service" for name in project.services]),
        ("deploy/teapot/values.schema.json", r' +"[\w-]+": \{"\$ref": "#/definitions/service"\},', in_schema),
        ("deploy/teapot/values.schema.json", r' +"enum": \["", .*', [f'      "enum": {choices}']),
    ):
        text = files.get(path) or (root / path).read_text()
        if not (found := re.search(f"(^{pattern}\n)+", text, re.MULTILINE)):
            raise TeapotError(f"{path} has lost its generated lines, such as: {lines[0].strip()}")
        files[path] = text[: found.start()] + "".join(f"{line}\n" for line in lines) + text[found.end() :]
    return files

"""The Compose file as Compose itself reads it, and the Dockerfiles."""

import json
import os
import re
import shutil

from tests.support import ROOT, run
from tests.support.programs import needed

EVERY = "--profile=*"


def docker_compose():
    return needed(shutil.which("docker-compose"), "docker-compose")


def read_services(*names, checkout=ROOT, variables=None, pair=None):
    """The services that `docker compose up NAME...` starts. With EVERY, all of them."""
    tool = docker_compose()
    options, names = ([EVERY], []) if EVERY in names else ([], names)
    options += ["--file=docker-compose.yml", f"--file=compose/pairs/{pair}.yml"] if pair else []
    environment = {"PATH": os.environ["PATH"]} | (variables or {})
    return json.loads(run(tool, *options, "config", "--format=json", *names, cwd=checkout, env=environment))["services"]


def dockerfiles(checkout=ROOT):
    return sorted(checkout.glob("*/*Dockerfile"))


def base_images(checkout=ROOT, service=EVERY):
    """All that Docker would pull for the Dockerfiles, and for this service."""
    named = {each["image"] for each in read_services(service, checkout=checkout).values() if "image" in each}
    for file in dockerfiles(checkout):
        stages = re.findall(r"^FROM (\S+)(?: AS (\S+))?", file.read_text(), re.MULTILINE)
        named |= {image for image, _ in stages} - {stage for _, stage in stages}
    return named


def python_image():
    return next(image for image in base_images() if re.search(r"\bpython:", image))

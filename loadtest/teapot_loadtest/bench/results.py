"""The raw figures of a run, and the files that keep them."""

import csv
import json
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, ValidationError, model_validator

from teapot_loadtest.bench.errors import BenchError
from teapot_runtime import files

VERSION = 1
BASELINE = "none"
CONTROL = "none-again"
"""A second `none`. What it seems to cost is the method's own error."""
WITH_DPOP = " (DPoP)"
"""Ends the name of a configuration's second row, whose callers have bound tokens and send proofs."""
MAX_FILE_BYTES = 64 * 1024 * 1024

Scenario = Literal["sequential", "burst", "steady", "saturation", "visit", "crowd", "login", "refresh"]
Part = Literal["gateway", "services", "keycloak", "stores"]
PARTS: tuple[Part, ...] = ("gateway", "services", "keycloak", "stores")
Amount = Annotated[float, Field(ge=0, le=1e15)]


class Record(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Subject(Record):
    """A configuration, with its caches warm, or cold: turned off."""

    model_config = ConfigDict(frozen=True)

    configuration: str
    cache: bool = True

    @property
    def dpop(self) -> bool:
        return self.configuration.endswith(WITH_DPOP)

    def __str__(self) -> str:
        return self.configuration if self.cache else f"{self.configuration}, cache off"


class Job(Record):
    """One short measurement window. It ends after `seconds`, or when each user has done `count` operations."""

    scenario: Scenario
    users: int = Field(gt=0)
    seconds: float | None = None
    count: int | None = None
    rate: float | None = None
    """Operations a second, of all users together. Without it each user goes as fast as it can."""
    turns: int = Field(1, gt=0)
    """The window is cut into this many parts, between which the other subjects have theirs."""
    people: NonNegativeInt = 0
    """How many accounts of the crowd the users share out. With 0 they share the demo accounts."""
    first_person: NonNegativeInt = 0
    """Each round of the crowd has people of its own, from this one on."""
    dpop: bool = False


class Latency(Record):
    mean: Amount
    p50: Amount
    p95: Amount
    p99: Amount
    max: Amount


class Load(Record):
    """What the load generator saw. Only operations whose content was right count, or have a latency."""

    seconds: float = Field(gt=0)
    succeeded: NonNegativeInt
    failures: dict[str, NonNegativeInt]
    latency_ms: Latency | None
    generator_cpu_seconds: Amount
    generator_late_ms: Amount
    """How long after it was due a free user began its operation, on average."""


class Usage(Record):
    cpu_seconds: Amount
    memory_bytes: NonNegativeInt


class Sample(Record):
    subject: Subject
    round: int
    job: Job
    load: Load
    usage: dict[Part, Usage]
    keycloak_calls: dict[str, NonNegativeInt] | None
    """By endpoint; None where Keycloak's metrics cannot be read, or cannot tell whose the calls were."""


class Function(Record):
    module: str
    name: str
    lines: NonNegativeInt
    complexity: NonNegativeInt


class Code(Record):
    """What a configuration runs, is told and needs. Functions and settings are those that the baseline lacks."""

    functions: list[Function]
    settings: list[str]
    processes: list[str]


class Outcome(BaseModel):
    outcome: str
    seen: str = ""


class Case(BaseModel):
    id: str = ""
    group: str = ""
    title: str
    reference: str
    results: dict[str, Outcome]


class Answer(BaseModel):
    answer: str


class Tradeoff(BaseModel):
    id: str
    title: str
    results: dict[str, Answer]


class Defences(BaseModel):
    """What the report shows of check.json."""

    passed: bool
    configurations: list[str]
    cases: list[Case]
    tradeoffs: list[Tradeoff]


class Results(Record):
    version: int = VERSION
    started: str
    seconds: Amount = 0
    complete: bool = False
    machine: dict[str, str]
    settings: dict[str, str]
    subjects: list[Subject] = Field(min_length=1, max_length=64)
    comparison: dict[str, dict[str, tuple[Amount, Amount, Amount]]] = {}
    """For other programs: low, ratio and high against the baseline, caches warm. The report works from the samples."""
    samples: list[Sample] = []
    code: dict[str, Code] = {}
    defences: Defences | None = None
    notes: list[str] = []

    @property
    def project(self) -> str | None:
        """None for the kitchen."""
        return self.settings.get("project")

    @property
    def requests(self) -> str:
        return self.settings.get("requests", "GET /hellotea/{name}")

    @property
    def burst_path(self) -> str:
        return "/auth/me" if self.project else "/helloauth"

    @model_validator(mode="after")
    def _samples_have_subjects(self) -> "Results":
        if strangers := {str(sample.subject) for sample in self.samples if sample.subject not in self.subjects}:
            raise ValueError(f"there are samples of {min(strangers)!r}, which is not among the subjects")
        return self


def save(results: Results, folder: Path) -> None:
    """Write results.json and results.csv. A kill in mid-write leaves the earlier results.json whole."""
    draft = folder / "results.json.part"
    draft.write_text(results.model_dump_json(indent=1), encoding="utf-8")
    draft.replace(folder / "results.json")
    rows = [_row(sample) for sample in results.samples]
    with (folder / "results.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, fieldnames=list(rows[0]) if rows else ["version"])
        writer.writeheader()
        writer.writerows(rows)


def load(path: Path) -> Results:
    """Read a results.json, given the file or its folder."""
    if path.is_dir():
        path /= "results.json"
    try:
        document = json.loads(files.read_text(path, MAX_FILE_BYTES))
    except files.FileError as error:
        raise BenchError(str(error)) from error
    except (ValueError, RecursionError) as error:
        raise BenchError(f"{path} is not JSON: {error}") from error
    version = document.get("version") if isinstance(document, dict) else None
    if version != VERSION:
        raise BenchError(f"{path} has format version {version!r}; this Teapot reads version {VERSION}")
    try:
        return Results.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise BenchError(f"{path}: {'.'.join(map(str, first['loc'])) or 'results'}: {first['msg']}") from error


def _row(sample: Sample) -> dict[str, object]:
    load, name = sample.load, sample.subject.configuration
    row: dict[str, object] = {
        "version": VERSION,
        # A spreadsheet runs a cell that starts like a formula.
        "configuration": name if name[:1].isalnum() else f"'{name}",
        "cache": "on" if sample.subject.cache else "off",
        "scenario": sample.job.scenario,
        "round": sample.round,
        "users": sample.job.users,
        "seconds": round(load.seconds, 6),
        "succeeded": load.succeeded,
        "failed": sum(load.failures.values()),
    }
    for figure in Latency.model_fields:
        row[f"{figure}_ms"] = round(getattr(load.latency_ms, figure), 4) if load.latency_ms else None
    for part in PARTS:
        usage = sample.usage.get(part)
        row[f"{part}_cpu_seconds"] = round(usage.cpu_seconds, 6) if usage else None
        row[f"{part}_memory_bytes"] = usage.memory_bytes if usage else None
    row["keycloak_calls"] = None if sample.keycloak_calls is None else sum(sample.keycloak_calls.values())
    row["generator_cpu_seconds"] = round(load.generator_cpu_seconds, 6)
    row["generator_late_ms"] = round(load.generator_late_ms, 4)
    return row

"""What a comparison is asked to do, and what it measured: the content of peers.json."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import median
from typing import Literal

from teapot_loadtest.peers.workloads import BARE

OURS = "teapot"
CACHE_OFF = "cache off"
LOGS_OFF = "logs off"
SMALL_CACHE = "cache for a tenth of the users"

Credential = Literal["none", "cookie", "bearer"]
CREDENTIALS: tuple[Credential, ...] = ("cookie", "bearer")


@dataclass(frozen=True)
class Plan:
    peers: tuple[str, ...]
    users: int = 1000
    rounds: int = 9
    seconds: int = 1
    jvm_warm_up_seconds: int = 900  # at most
    soak_requests: int = 1_000_000  # 0 leaves the soak out
    stored_logins: int = 100_000  # 0 leaves the full store out
    only_workloads: bool = False

    @property
    def crowds(self) -> list[int]:
        return sorted({1, self.users})


@dataclass(frozen=True)
class Entry:
    gateway: str
    credential: Credential
    variant: str = ""

    def __str__(self) -> str:
        return f"{self.gateway} ({', '.join(filter(None, (self.credential, self.variant)))})"


UNSECURED = Entry(OURS, "none")
RELAYING = Entry(OURS, "none", "relaying a token unchecked")
SHIPPED = Entry(OURS, "bearer")
LIMIT = Entry("nginx", "bearer", "no check")


@dataclass(frozen=True)
class Sample:
    """One run of wrk. Only the upstream's own reply counts as served."""

    seconds: float
    served: int
    failed: int
    p50_ms: float
    p99_ms: float
    cpu_seconds: float
    memory_mb: float
    load_core_busy: float

    @property
    def rate(self) -> float:
        return self.served / self.seconds

    @property
    def cpu_us(self) -> float:
        return 1e6 * self.cpu_seconds / max(self.served, 1)


@dataclass(frozen=True)
class Series:
    """One contender's samples under one load. Its figures are medians."""

    entry: Entry
    users: int
    samples: list[Sample] = field(default_factory=list)
    workload: str = BARE.name

    @property
    def rate(self) -> float:
        return median(sample.rate for sample in self.samples)

    @property
    def p99_ms(self) -> float:
        return median(sample.p99_ms for sample in self.samples)

    @property
    def cpu_us(self) -> float:
        return median(sample.cpu_us for sample in self.samples)

    @property
    def memory_mb(self) -> float:
        return max(sample.memory_mb for sample in self.samples)

    @property
    def served(self) -> int:
        return sum(sample.served for sample in self.samples)

    @property
    def failed(self) -> int:
        """A run in which nothing came back counts as a failure, too."""
        return sum(sample.failed or not sample.served for sample in self.samples)

    def times_as_fast(self, other: "Series") -> list[float]:
        """For each round in which the two took turns, the ratio of their rates."""
        return [ours.rate / max(theirs.rate, 1) for ours, theirs in zip(self.samples, other.samples, strict=False)]

    def times_as_fast_by_cpu(self, other: "Series") -> list[float]:
        """The same by CPU time per request, which holds also where something else set the rate."""
        return [1 + extra for extra in other.extra_cpu(self)]

    def extra_cpu(self, baseline: "Series") -> list[float]:
        """For each round in which the two took turns, the share by which a request costs more here."""
        pairs = zip(self.samples, baseline.samples, strict=False)
        return [ours.cpu_us / theirs.cpu_us - 1 for ours, theirs in pairs if theirs.cpu_us]

    @property
    def limited_by_load(self) -> bool:
        return median(sample.load_core_busy for sample in self.samples) > 0.9


@dataclass(frozen=True)
class StoreComparison:
    """The same users' requests, with few sessions in the store and with many."""

    few_logins: int
    many_logins: int
    few: Series
    many: Series


@dataclass
class Results:
    plan: Plan
    started: str
    machine: str
    versions: dict[str, str]
    version: Literal[1] = 1
    seconds: float = 0
    complete: bool = False
    store_trials: list[Series] = field(default_factory=list)
    warm_up: list[Series] = field(default_factory=list)
    rounds: list[Series] = field(default_factory=list)
    beside_peers: list[Series] = field(default_factory=list)  # These two are measured in turns.
    beside_none: list[Series] = field(default_factory=list)
    soak: Series | None = None
    stores: list[StoreComparison] = field(default_factory=list)
    workloads: list[Series] = field(default_factory=list)  # in turns, too
    request_logs: bool = True  # absent from the files of release 0.1, which measured with logs off
    not_settled: list[str] = field(default_factory=list)  # gateways to which no ratio is given

    @property
    def measured(self) -> list[Series]:
        """Every series that a figure rests on."""
        stores = [series for pair in self.stores for series in (pair.few, pair.many)]
        every = (*self.workloads, *self.rounds, *self.beside_peers, *self.beside_none, self.soak, *stores)
        return [series for series in every if series and series.samples]


def find(among: Iterable[Series], entry: Entry, users: int) -> Series | None:
    return next((one for one in among if (one.entry, one.users) == (entry, users) and one.samples), None)

"""A table that reads the same in the report, in Markdown and in a terminal."""

import math
import re
from dataclasses import dataclass

import rich.box
import rich.table
from rich.text import Text

from teapot_loadtest.bench.intervals import Estimate

NO_DIFFERENCE = "no measurable difference"
INCONCLUSIVE = "inconclusive"
SAME_WITHIN = 1.25
"""An interval around 1 shows that two are alike only if it stays within this factor."""
MISSING = "\N{EN DASH}"
TIMES = "\N{MULTIPLICATION SIGN}"


@dataclass(frozen=True)
class Cell:
    text: str
    detail: str = ""
    """A second, smaller line."""
    tone: str = ""
    """`good`, `open` or `bad`. The text always says it too."""


@dataclass(frozen=True)
class Table:
    headers: list[str]
    rows: list[list[Cell]]
    note: str = ""

    def markdown(self) -> str:
        lines = [[escape(header) for header in self.headers], ["---"] * len(self.headers)]
        for row in self.rows:
            lines.append([escape(c.text) + (f"<br><sub>{escape(c.detail)}</sub>" if c.detail else "") for c in row])
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return f"{text}\n{escape(self.note)}\n" if self.note else text

    def terminal(self) -> rich.table.Table:
        table = rich.table.Table(
            box=rich.box.HORIZONTALS, show_lines=True, caption=Text(self.note, "dim"), caption_justify="left"
        )
        for header in self.headers:
            table.add_column(Text(header), overflow="fold")
        for row in self.rows:
            table.add_row(*(_styled(cell) for cell in row))
        return table

    def transposed(self) -> "Table":
        columns = zip(self.headers[1:], list(zip(*self.rows, strict=True))[1:], strict=False)
        return Table(["", *(row[0].text for row in self.rows)], [[Cell(h), *cells] for h, cells in columns], self.note)


def _styled(cell: Cell) -> Text:
    text = Text.assemble((cell.text, "bold red" if cell.tone == "bad" else ""))
    return text.append(f"\n{cell.detail}", "dim") if cell.detail else text


def escape(text: str) -> str:
    return re.sub(r"([\\|*_`<>\[\]&])", r"\\\1", " ".join(text.split()))


def number(value: float) -> str:
    """Three significant digits, which is more than the intervals bear out."""
    if abs(value) < 1e-9:
        return "0"
    decimals = 2 - math.floor(math.log10(abs(value)))
    return f"{round(value, min(decimals, 4)):,.{min(max(decimals, 0), 4)}f}"


def amount(estimate: Estimate | None, unit: str = "") -> str:
    if estimate is None:
        return MISSING
    text = number(estimate.value)
    if estimate.interval and estimate.interval[1] - estimate.value > 1e-9:
        text += f" ± {estimate.interval[1] - estimate.value:,.{len(text.partition('.')[2])}f}"
    return f"{text} {unit}".strip()


def microseconds(milliseconds: float, *, signed: bool = False) -> str:
    value = round(float(number(1000 * milliseconds).replace(",", "")))
    return f"{value:{'+' * signed},} \N{MICRO SIGN}s"


def times(ratio: Estimate) -> str:
    if ratio.interval is None:
        return f"{ratio.value:.2f}{TIMES} (one round)"
    low, high = ratio.interval
    digits = 3 if ratio.value < 0.1 else 2 if ratio.value < 10 else 1
    top = f"{high:.{digits}f}" if high < 1000 else "over 1,000"
    return f"{ratio.value:.{digits}f}{TIMES} ({low:.{digits}f} to {top})"


def comparison(ratio: Estimate | None) -> str:
    if ratio is None:
        return ""
    return undecided(ratio) or times(ratio)


def undecided(ratio: Estimate) -> str:
    """What to call a ratio whose interval includes 1. Empty for any other."""
    if ratio.interval is None or ratio.excludes(1):
        return ""
    low, high = ratio.interval
    return NO_DIFFERENCE if low >= 1 / SAME_WITHIN and high <= SAME_WITHIN else INCONCLUSIVE

"""What a section hands to the report."""

import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple


class Row(NamedTuple):
    work: str
    peer: str
    target: str
    measured: str
    ours: str
    theirs: str
    met: bool
    remark: str = ""


class Curve(NamedTuple):
    plot: str  # a key of `plots.PLOTS`
    panel: str
    solver: str
    x: list[float]
    y: list[float]


@dataclasses.dataclass
class Results:
    rows: list[Row] = dataclasses.field(default_factory=list)
    curves: list[Curve] = dataclasses.field(default_factory=list)
    details: dict[str, str] = dataclasses.field(default_factory=dict)  # Markdown, by heading
    records: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    setting: str = ""  # hardware and versions

    def save(self, path: Path) -> None:
        path.write_text(json.dumps(dataclasses.asdict(self), indent=1))

    @classmethod
    def load(cls, path: Path) -> "Results":
        fields = json.loads(path.read_text())
        rows, curves = fields.pop("rows"), fields.pop("curves")
        return cls([Row(*row) for row in rows], [Curve(*curve) for curve in curves], **fields)


def speedup(
    work: str,
    peer: str,
    target: float,
    ours: float | None,
    theirs: float | None,
    remark: str = "",
) -> Row:
    """A row that compares two times in seconds. `None` stands for no accepted answer."""
    ratio = theirs / ours if ours and theirs else math.nan
    times = duration(ours), duration(theirs)
    return Row(work, peer, f"≥ {target:g}x", multiple(ratio), *times, bool(ratio >= target), remark)


def within(work: str, limit: float, measured: float | None, unit: str, remark: str = "") -> Row:
    """A row for a figure of our own that has an upper limit."""
    shown = "none" if measured is None else f"{measured:.3g}{unit}"
    is_met = measured is not None and bool(measured <= limit)
    return Row(work, "", f"≤ {limit:g}{unit}", shown, "", "", is_met, remark)


def multiple(ratio: float) -> str:
    if math.isnan(ratio):
        return "none"
    return f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "failed"
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def geometric_mean(values: Sequence[float | None]) -> float | None:
    """`None` if there are no values or one is missing."""
    logs = [math.log(value) for value in values if value is not None]
    return math.exp(sum(logs) / len(logs)) if 0 < len(logs) == len(values) else None

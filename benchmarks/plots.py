"""The figures, from the curves that the sections saved."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from .results import Curve


class Plot(NamedTuple):
    title: str
    x_label: str
    y_label: str


PLOTS = {
    "profile": Plot("Performance profile", "time relative to the faster solver", "share solved"),
    "throughput": Plot("Throughput against batch size", "batch size", "solves a second"),
    "scaling": Plot("Time against size", "variables", "seconds"),
}
_COLOURS = {"mmjax": "#0072b2", "L-BFGS-B": "#009e73"}
_PEER_COLOUR = "#d55e00"


def draw(curves: Sequence[Curve], folder: Path) -> dict[str, Path]:
    """Write each plot that has curves, and return the files by title."""
    files = {}
    for name, plot in PLOTS.items():
        own = [curve for curve in curves if curve.plot == name and curve.x]
        panels = list(dict.fromkeys(curve.panel for curve in own))
        if not panels:
            continue
        figure = Figure(figsize=(4.8 * len(panels), 3.6), layout="constrained")
        for panel, axes in zip(
            panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True
        ):
            axes.set(title=panel, xlabel=plot.x_label, ylabel=plot.y_label, xscale="log")
            shown = [curve for curve in own if curve.panel == panel]
            (_draw_profile if name == "profile" else _draw_lines)(axes, shown)
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.grid(alpha=0.3)
            axes.legend(frameon=False)
        files[plot.title] = folder / f"{name}.png"
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(files[plot.title], dpi=130)
    return files


def _draw_lines(axes: Any, curves: Sequence[Curve]) -> None:
    axes.set_yscale("log")
    for curve in curves:
        axes.plot(curve.x, curve.y, marker="o", **_style(curve))


def _draw_profile(axes: Any, curves: Sequence[Curve]) -> None:
    end = max(10, *(1.5 * curve.x[-1] for curve in curves))
    axes.set(xlim=(0.95, end), ylim=(0, 1.02))
    for curve in curves:
        axes.step([1, *curve.x, end], [0, *curve.y, curve.y[-1]], where="post", **_style(curve))


def _style(curve: Curve) -> dict[str, str]:
    return {"label": curve.solver, "color": _COLOURS.get(curve.solver, _PEER_COLOUR)}

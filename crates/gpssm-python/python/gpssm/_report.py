"""Reports, as a page and as Matplotlib figures."""

import html
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from gpssm._errors import InputError, optional
from gpssm._logs import Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A chart that is drawn this wide on the page has a row of the figure to itself.
_WIDE = 700


@dataclass(frozen=True)
class Report:
    """The page that the command writes as `report.html`. A notebook shows it."""

    html: str = field(repr=False)
    """The whole page, which needs no other file."""
    verdict: dict[str, str] | None
    """Its `grade`, of `good`, `doubtful` or `poor`, a `headline`, and the `text` behind it."""
    warnings: list[str]
    """The reasons not to trust the result."""
    charts: list[tuple[str, dict[str, Any]]] = field(repr=False)
    """Each plot's name, and what it draws."""

    @property
    def kinds(self) -> list[str]:
        """The kinds of plot that it has, such as `forecast`, `step`, `gain` and `poles`."""
        return list(dict.fromkeys(_kind(name) for name, _ in self.charts))

    def save(self, path: Path) -> None:
        """Writes the page."""
        with open(path, "w", encoding="utf-8") as file:
            file.write(self.html)

    def plot(self, *kinds: str) -> "Figure":
        """Draws the plots of these `kinds` with Matplotlib, or all of them."""
        if unknown := [kind for kind in kinds if kind not in self.kinds]:
            raise InputError(
                f"there is no plot of `{unknown[0]}`; there are: {', '.join(self.kinds)}"
            )
        chosen = [
            (_kind(name), chart)
            for name, chart in self.charts
            if _kind(name) in (kinds or self.kinds)
        ]
        places, cell = [], 0
        for _, chart in chosen:
            width = 2 if chart["size"][0] > _WIDE or len(chosen) == 1 else 1
            cell += cell % width
            places.append((cell // 2, slice(cell % 2, cell % 2 + width)))
            cell += width
        rows = max(math.ceil(cell / 2), 1)
        pyplot = optional("matplotlib.pyplot", "plots")
        figure: Figure = pyplot.figure(figsize=(10, 3.2 * rows), layout="constrained")
        grid = figure.add_gridspec(rows, 2)
        for (kind, chart), place in zip(chosen, places, strict=True):
            _draw(figure.add_subplot(grid[place]), kind, chart)
        return figure

    def _repr_html_(self) -> str:
        # In a frame, its styles and the notebook's leave each other alone.
        style = "width:100%;height:42rem;border:0;background:#fff"
        return f'<iframe sandbox="" style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'


def _kind(name: str) -> str:
    return name.rstrip("-0123456789")


def _plain(text: str) -> str:
    """Matplotlib would take what stands between dollar signs for mathematics."""
    return text.replace("$", r"\$")


def _draw(axes: "Axes", kind: str, chart: dict[str, Any]) -> None:
    for layer in filter(lambda layer: layer["points"], chart["layers"]):
        x, y = np.array(layer["points"]).T
        x = 10**x if chart["is_logarithmic"] else x
        colour, label = "#" + bytes(layer["colour"]).hex(), _plain(layer["label"]) or None
        if layer["mark"] == "area":
            axes.fill(x, y, color=colour, alpha=0.18, linewidth=0)
        else:
            style = {"line": "-", "dots": ".", "crosses": "x"}[layer["mark"]]
            axes.plot(x, y, style, color=colour, label=label, markersize=3 if style == "." else 8)
    title = chart["title"] if chart["title"].lower() == kind else f"{chart['title']}: {kind}"
    axes.set_title(_plain(title), loc="left")
    axes.set(xlabel=_plain(chart["axes"][0]), ylabel=_plain(chart["axes"][1]))
    axes.set(xscale="log" if chart["is_logarithmic"] else "linear")
    axes.set_aspect("equal" if chart["to_scale"] else "auto")
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


@dataclass(frozen=True)
class Validation:
    """How well a model predicts logs. Printed, it is the command's table."""

    scores: dict[str, dict[str, dict[str, float] | None]]
    """By output and horizon, as in `scores["y"]["free_run"]["rmse"]`. `--json` has the same."""
    rows: int
    """The rows that were scored."""
    report: Report
    """The verdict, the warnings and the plots."""
    text: str
    """The scores as a table."""

    def plot(self, *kinds: str) -> "Figure":
        """As `Report.plot`. By default it draws the free runs."""
        return self.report.plot(*(kinds or ["forecast"]))

    def __repr__(self) -> str:
        return self.text.rstrip()

    def _repr_html_(self) -> str:
        return self.report._repr_html_()

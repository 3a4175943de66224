"""`torchcream report`: tables, figures and a page for a folder of results."""

import base64
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from jinja2 import Environment

from torchcream._files import PathLike, write_text
from torchcream._text import printable
from torchcream.errors import FileError
from torchcream.experiments import tables
from torchcream.experiments.plots import METRICS, plot_metric
from torchcream.experiments.results import Point, load_point, result_files, value_of
from torchcream.experiments.summary import summarise
from torchcream.experiments.trials import TRUTH

FORMAT_VERSION = 1


def write_report(folder: PathLike) -> str:
    """Write the report into `folder`, and return its table."""
    folder = Path(folder)
    points = [load_point(path) for path in result_files(folder)]
    if not points:
        raise FileError(f"{folder} holds no results of torchcream evaluate")
    rows, axes = rows_of(points)
    write_text(folder / "report.csv", tables.as_csv(rows, axes, FORMAT_VERSION))
    write_text(
        folder / "report.tex", f"% torchcream report, format version {FORMAT_VERSION}\n" + tables.as_latex(rows, axes)
    )
    paired = any(point.record["config"]["scene"].get("separation_deg") for point in points)
    images = {}
    for metric, title in METRICS.items():
        if paired or metric != "resolution":
            name = metric.removesuffix("_deg").removesuffix("_ms")
            plot_metric(rows, axes, metric, folder / f"{name}.png", folder / f"{name}.pdf")
            images[title] = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    template = Environment(autoescape=True).from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    record = points[0].record
    page = template.render(
        name=folder.resolve().name,
        version=FORMAT_VERSION,
        axes=axes,
        points=len(points),
        images=images,
        table=tables.cells(rows, axes),
        record=record,
        config=yaml.safe_dump(record["config"], sort_keys=False, default_flow_style=None, allow_unicode=True),
    )
    write_text(folder / "report.html", page)
    return f"{tables.as_text(rows, axes)}\nreport: {printable(str(folder / 'report.html'))}"


def rows_of(points: list[Point]) -> tuple[list[tables.Row], list[str]]:
    """A row for each point and method, and the swept keys: first the one with the most values."""
    keys = dict.fromkeys(key for point in points for key in point.record["swept"])
    axes = sorted(keys, key=lambda key: -len({value_of(point.record, key) for point in points}))
    rows = [
        {"point": {axis: value_of(point.record, axis) for axis in axes}, "method": method}
        | summarise(point.outcomes, method)
        for point in points
        for method in point.outcomes
        if method != TRUTH
    ]
    return sorted(rows, key=lambda row: [_rank(row["point"][axis]) for axis in reversed(axes)]), axes


def _rank(value: Any) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (float("inf"), str(value))

"""`torchcream report`: tables, figures and a page for a folder of results."""

import base64
import math
import re
from pathlib import Path
from typing import Any

import yaml
from jinja2 import Environment, PackageLoader

from torchcream._files import PathLike, write_text
from torchcream._text import aligned, prefixed, printable
from torchcream.experiments import tables
from torchcream.experiments.folders import make_room
from torchcream.experiments.latex import as_latex
from torchcream.experiments.plots import METRICS, plot_metric
from torchcream.experiments.results import load_points, rows_of
from torchcream.methods import METHODS

FORMAT_VERSION = 1
# The keys of each group that the page's header names, where the config has them.
_HEADER = {
    "array": {
        "file": "{}",
        "shape": "{}",
        "elements": "{} elements",
        "subcarriers": "{} subcarriers",
        "carrier_hz": "at {}",
        "bandwidth_hz": "{} wide",
    },
    "scene": {"sources": "{} sources", "signal": "{}", "snapshots": "{} snapshots", "snr_db": "{} dB"},
    "coupling": {},
    "receiver": {"terms": "with {}"},
}


def write_report(folder: PathLike) -> str:
    """Write the report into `folder`, and return its table."""
    folder = Path(folder)
    points = load_points(folder)
    rows, axes = rows_of(points)
    paired = any(point.record["config"]["scene"].get("separation_deg") for point in points)
    counted = any(point.record["config"].get("count_sources") for point in points)
    wanted = {"resolution": paired, "miss_rate": counted, "false_sources": counted}
    wanted |= {key: any(math.isfinite(row[key]) for row in rows) for key in ("range_rmse_m", "delay_rmse_ns")}
    names = {metric: re.sub("_(deg|ms|ns|m)$", "", metric) for metric in METRICS if wanted.get(metric, True)}
    make_room(folder, "evaluate", names.values())
    write_text(folder / "report.csv", tables.as_csv(rows, axes, FORMAT_VERSION))
    write_text(folder / "report.tex", f"% torchcream report, format version {FORMAT_VERSION}\n" + as_latex(rows, axes))
    images = {}
    for metric, name in names.items():
        plot_metric(rows, axes, metric, folder / f"{name}.png", folder / f"{name}.pdf")
        images[METRICS[metric]] = folder / f"{name}.png"
    record = points[0].record
    nodes = {str(name): node for point in points for name, node in point.record["config"]["estimators"].items()}
    write_page(
        folder,
        "report.html",
        images,
        {row["method"]: _explained(row["method"], nodes[row["method"]]) for row in rows},
        axes=axes,
        setting=_setting(record, axes),
        points=len(points),
        counted=counted,
        table=tables.cells(rows, axes),
        record=record,
        config=yaml.safe_dump(record["config"], sort_keys=False, default_flow_style=None, allow_unicode=True),
    )
    return f"{aligned(tables.cells(rows, axes))}\nreport: {printable(str(folder / 'report.html'))}"


def write_page(folder: Path, template: str, images: dict[str, Path], methods: dict[str, str], **values: Any) -> None:
    """Fill one of this package's templates, and write it as a `report.html` that holds its images."""
    pages = Environment(loader=PackageLoader("torchcream.experiments", "."), autoescape=True)
    encoded = {title: base64.b64encode(path.read_bytes()).decode() for title, path in images.items()}
    values |= {"name": folder.resolve().name, "version": FORMAT_VERSION, "images": encoded, "methods": methods}
    write_text(folder / "report.html", pages.get_template(template).render(values))


def _setting(record: dict[str, Any], axes: list[str]) -> str:
    """Such as "Array: line16 (16 elements, …). Scene: paper (…).", without what is swept."""
    sentences = []
    for group in (group for group in _HEADER if group in record["choices"] and group not in axes):
        node = record["config"][group]
        # A capture's file brings its own band.
        keys = ["file"] if node.get("file") and group == "array" else _HEADER[group]
        details = [
            _HEADER[group][key].format(prefixed(node[key], "Hz", 6) if key.endswith("_hz") else node[key])
            for key in keys
            if node.get(key) not in (None, []) and not {key, f"{group}.{key}"} & set(axes)
        ]
        listed = re.sub(r"\b(1 \w+)s\b", r"\1", f" ({', '.join(details)})") if details else ""
        sentences.append(f"{group.capitalize()}: {record['choices'][group]}{listed}.")
    return " ".join(sentences)


def _explained(name: str, node: dict[str, Any]) -> str:
    if name in METHODS:
        return METHODS[name].summary
    if name == "cream-prior":
        return "cream with a fixed prior at zero coupling, and no network"
    return f"built by {node.get('network') or node['_target_']}, with the options in the config below"

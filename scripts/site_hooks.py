"""MkDocs hooks, so that the same pages read well in the repository and on the site."""

import html
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
OUTSIDE = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
# The public members. Other classes show their docstring alone.
MEMBERS = {
    "ArrayModel": "forward, steering, beam_split, split_matrix, array_gain, coupling_matrix, response",
    "ArrayTerm": "apply, profiles, groups, slopes, prepare, suits",
    "CalibrationFit": "forward, solve, calibration",
    "Capture": "from_covariances, model, to",
    "Estimator": "forward, find, subspace",
    "NetworkTraining": "save",
    "NoiseModel": "basis, first_guess, suits",
    "SceneData": "of",
    "SolvedArray": "model",
    "simulation.simulator.Trials": "capture",
}
RETURNED = ("calibration.calibrate.Calibrated", "simulation.simulator.Trials", "performance.bounds.Bound")


class SharedEntries(griffe.Extension):
    """One entry may describe several attributes, as in `a, b: text`. The parser would take `b` for the type of `a`."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring is not None:
            names = re.compile(r"^    (\w+(?:, \w+)+):", re.M)
            cls.docstring.value = names.sub(lambda match: match[0].replace(", ", ",\xa0"), cls.docstring.value)


def on_files(files: Files, config: Any) -> Files:
    """Add the pages and examples that lie outside docs/."""
    for page, name in OUTSIDE.items():
        text = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / name).read_text(encoding="utf-8"))
        files.append(File.generated(config, page, content=text))
    for path in [*ROOT.glob("examples/*.py"), *ROOT.glob("examples/*.ipynb"), ROOT / "CITATION.cff"]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point links at those files, and follow the API's table with the docstring of each name in it."""
    markdown = markdown.replace("](../README.md", "](index.md").replace("](../", "](")
    if page.file.src_uri != "api.md":
        return markdown
    rows = re.findall(r"^\| ([\w ]+) \| (`.*) \|$", markdown, re.M)
    groups = {title: re.findall(r"`(\w+)`", names) for title, names in rows} | {"Returned records": list(RETURNED)}
    for title, names in groups.items():
        markdown += f"\n## {title}\n"
        for name in names:
            markdown += f"\n::: torchcream.{name}\n    options:\n      members: [{MEMBERS.get(name, '')}]\n"
            # Users do not build these records, so their constructors are not shown.
            markdown += "      merge_init_into_class: false\n" * (name in ("Estimate", *RETURNED))
    return markdown


def on_page_content(content: str, **_: Any) -> str:
    """Typeset the equations as MathML, so that the site loads no script from elsewhere."""

    def typeset(match: re.Match[str]) -> str:
        return str(convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline"))

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.S)

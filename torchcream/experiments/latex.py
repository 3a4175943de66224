"""A report's main columns as LaTeX tables that need no package, and fit the text block of an article."""

import itertools
import unicodedata
from collections.abc import Sequence

from torchcream.experiments.tables import Row, cells, label

_HEADINGS = {
    "rmse_deg": "RMSE\n(°)",
    "bound_deg": "bound\n(°)",
    "median_deg": "median\n(°)",
    "outlier_rate": "over\n1°",
    "miss_rate": "missed",
    "false_sources": "false",
    "time_ms": "time\n(ms)",
}
# This many lines of a footnote's size leave room on a page for a caption.
_MOST_LINES = 40
# A name without a space may break at a sign after this many characters.
_LONGEST_WORD = 10
# About this many characters of a name fit on one line.
_LINE_OF_NAME = 13
_SPECIAL = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "°": r"$^\circ$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "–": "--",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "ς": r"$\varsigma$",
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho sigma "
_GREEK += "tau upsilon phi chi psi omega"
# Capitals that look like Latin ones have no command.
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma T Upsilon Phi X Psi Omega"
_SPECIAL |= {
    letter: f"$\\{name}$" if len(name) > 1 else name
    for letters, names in (("αβγδεζηθικλμνξοπρστυφχψω", _GREEK), ("ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ", _CAPITALS))
    for letter, name in zip(letters, names.split(), strict=True)
}


def as_latex(rows: Sequence[Row], axes: Sequence[str]) -> str:
    """Each point's swept values head its methods, so that the width does not grow with the sweep."""
    heading, *body = cells(rows, [], _HEADINGS)
    stacked = (r"\shortstack[r]{" + r"\\".join(map(escaped, cell.split("\n"))) + "}" for cell in heading[1:])
    opening = [
        r"{\footnotesize\setlength{\tabcolsep}{4pt}\noindent",
        r"\begin{tabular}{p{7.5em}" + "r" * (len(heading) - 1) + "}",
        r"\hline\noalign{\vskip 2pt}",
        " & ".join(["method", *stacked]) + r" \\",
    ]
    pages: list[list[str]] = [[]]
    used = 0
    for point, group in itertools.groupby(zip(rows, body, strict=True), lambda pair: pair[0]["point"]):
        title = escaped(", ".join(f"{axis} = {label(point[axis])}" for axis in axes))
        lines = [
            rf"\hline\multicolumn{{{len(heading)}}}{{p{{28em}}}}{{\raggedright\itshape {title}}} \\"
            if axes
            else r"\hline"
        ]
        lines += [r"\raggedright " + " & ".join(map(escaped, line)) + r" \\" for _, line in group]
        height = len(lines) + sum(len(row["method"]) // _LINE_OF_NAME for row in rows if row["point"] == point)
        if pages[-1] and used + height > _MOST_LINES:
            pages.append([])
            used = 0
        pages[-1] += lines
        used += height
    return "\n".join("\n".join([*opening, *lines, r"\hline", r"\end{tabular}\par}", ""]) for lines in pages)


def escaped(text: str) -> str:
    """Text that any LaTeX sets as it reads. A character that it has no way to set is given by its code."""
    parts: list[str] = []
    run = 0
    for character in unicodedata.normalize("NFKD", text):
        if character in _ACCENTS and parts and parts[-1].isalpha():
            parts[-1] = f"\\{_ACCENTS[character]}{{{parts[-1]}}}"
            continue
        plain = " " if character.isspace() else character if " " < character <= "~" else f"U+{ord(character):04X} "
        run = 0 if plain.endswith(" ") else run + 1
        if run > (_LINE_OF_NAME if character.isalnum() else _LONGEST_WORD):
            parts.append(r"\allowbreak{}")
            run = 1
        parts.append(_SPECIAL.get(character, plain))
    return "".join(parts)

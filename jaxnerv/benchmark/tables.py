"""The field's tables as text. Names are escaped, so that they stay text wherever they are shown."""

import csv
import io
import re
from typing import NamedTuple

from jaxnerv.benchmark.scores import Row

COLUMNS = {
    "values": ("Values", ",.0f"),
    "psnr": ("PSNR", ".2f"),
    "ms_ssim": ("MS-SSIM", ".4f"),
    "unseen_psnr": ("Unseen PSNR", ".2f"),
    "unseen_ms_ssim": ("Unseen MS-SSIM", ".4f"),
    "masked_psnr": ("Masked PSNR", ".2f"),
    "hole_psnr": ("PSNR in holes", ".2f"),
    "bpp": ("Bits per pixel", ".4f"),
    "file_psnr": ("File's PSNR", ".2f"),
    "file_ms_ssim": ("File's MS-SSIM", ".4f"),
    "unseen_bpp": ("Unseen codes' bits per pixel", ".4f"),
    "unseen_file_psnr": ("File's unseen PSNR", ".2f"),
    "encode_seconds": ("Encoding, s", ",.1f"),
    "decode_fps": ("Decoding, frames/s", ",.1f"),
    "drawing_fps": ("Drawing, frames/s", ",.1f"),
}
_MOST_ACROSS = 8  # videos; more of them get a row each
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {x: f"\\{x}" for x in "&%$#_{}"} | {x: f"{{{x}}}" for x in "[]*"}


class Table(NamedTuple):
    title: str
    cells: list[list[str]]
    """The first row and the first column are headings."""


def summary_of(means: list[Row]) -> Table:
    names = [x for x in COLUMNS if any(x in row for row in means)]
    cells = [[_label(row), *(_cell(row, x) for x in names)] for row in means]
    return Table("Means over the videos", [["Model", *(COLUMNS[x][0] for x in names)], *cells])


def rehearsal_of(rows: list[Row]) -> Table:
    cells = [[_label(x), f"{x['jobs']:,}", f"{x['steps']:,}", f"{x['hours']:,.2f}"] for x in rows]
    return Table("A rehearsal", [["Model", "Jobs", "Steps", "Hours of training"], *cells])


def tables_of(rows: list[Row], means: list[Row]) -> list[Table]:
    """The means, and then each score for each video."""
    videos, found = list(dict.fromkeys(x["video"] for x in rows)), [summary_of(means)]
    jobs = {(x["model"], x["size"], x["video"]): x for x in rows}
    for name, (title, _) in COLUMNS.items():
        cells = [
            [
                _label(mean),
                *(_cell(jobs[mean["model"], mean["size"], x], name) for x in videos),
                _cell(mean, name),
            ]
            for mean in means
            if name in mean
        ]
        if cells:
            cells = [["", *videos, "Mean"], *cells]
            across = len(videos) <= _MOST_ACROSS
            found.append(Table(title, cells if across else [*map(list, zip(*cells, strict=True))]))
    return found


def as_markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$@:]|(?<=www)\.", r"\\\g<0>", one_line(text))

    heads, *lines = ("| " + " | ".join(map(escaped, x)) + " |" for x in table.cells)
    rule = "|---" + "|--:" * (len(table.cells[0]) - 1) + "|"
    return "\n".join([f"## {table.title}", "", heads, rule, *lines, ""])


def as_latex(table: Table) -> str:
    """It needs the package booktabs."""
    escapes = str.maketrans(_LATEX)
    heads, *lines = (
        " & ".join(one_line(x).translate(escapes) for x in row) + r" \\" for row in table.cells
    )
    columns = "l" + "r" * (len(table.cells[0]) - 1)
    opening = (
        rf"\begin{{table}}\centering\caption{{{table.title}}}",
        rf"\begin{{tabular}}{{{columns}}}",
    )
    body = r"\toprule", heads, r"\midrule", *lines, r"\bottomrule"
    return "\n".join([*opening, *body, r"\end{tabular}", r"\end{table}", ""])


def as_plain_text(table: Table) -> str:
    columns = [[one_line(x) for x in column] for column in zip(*table.cells, strict=True)]
    padded = [
        [(x.rjust if at else x.ljust)(max(map(len, column))) for x in column]
        for at, column in enumerate(columns)
    ]
    return "\n".join("  ".join(x).rstrip() for x in zip(*padded, strict=True))


def as_csv(rows: list[Row]) -> str:
    """One line for each job. An apostrophe keeps a spreadsheet from taking a name for a formula."""
    text, names = io.StringIO(), dict.fromkeys(x for row in rows for x in row if x != "config")
    writer = csv.DictWriter(text, list(names), extrasaction="ignore")
    writer.writeheader()
    for row in rows:
        words = {k: one_line(x) for k, x in row.items() if isinstance(x, str)}
        writer.writerow(row | {k: re.sub(r"^(?=\s*[=+@-])", "'", x) for k, x in words.items()})
    return text.getvalue()


def one_line(text: str) -> str:
    return "".join(x if x.isprintable() else ascii(x)[1:-1] for x in text)


def _label(row: Row) -> str:
    return ", ".join(filter(None, (row["model"], row["size"])))


def _cell(row: Row, name: str) -> str:
    return "" if row.get(name) is None else format(row[name], COLUMNS[name][1])

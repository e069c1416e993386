"""What the experiments' plots share."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def contact_sheet(path: Path, rows: list[dict[str, np.ndarray]]) -> None:
    """Rows of pictures of one shape, each under its title."""
    columns, (height, width, _) = max(map(len, rows)), next(iter(rows[0].values())).shape
    size = 2.1 * columns, (2.05 * height / width + 0.25) * len(rows)
    figure = Figure(figsize=size, dpi=100, layout="constrained")
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for line, pictures in zip(grid, rows, strict=True):
        for axes, (title, picture) in zip(line, pictures.items(), strict=False):
            axes.imshow(picture)
            axes.set_title(title, fontsize=8, pad=3, parse_math=False)
    figure.savefig(path, pil_kwargs={"quality": 88})

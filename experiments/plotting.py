"""What the experiments' plots share."""

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter


def logarithmic_x(axes: Axes) -> None:
    """A logarithmic axis labelled 1, 2, 5, 10. The default labels collide within one decade."""
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())

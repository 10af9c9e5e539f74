"""A profile likelihood as users hold it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from physid.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Profile:
    """The best fit at each of `values` is worse by `rises`: twice the log-likelihood ratio.

    The `interval` ends where that passes `threshold`. An open side is infinite.
    """

    name: str
    values: Array
    rises: Array
    threshold: float
    interval: tuple[float, float]

    def plot(self) -> "Figure":
        from physid.report.fonts import choose_fonts
        from physid.report.profile_figure import profile_figure

        figure = profile_figure([(self.name, self.values, self.rises, self.threshold)])
        choose_fonts([figure])
        return figure

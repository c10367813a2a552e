"""What a picture is drawn on: a figure of its own, or the user's axes."""

import io
from itertools import product
from typing import Any

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

RESOLUTION = 400
"""So many rows or columns of a picture get a pixel each, at its usual size."""
_GAP = 0.12
"""Between the panels inside the user's axes, as a share of each."""


class Picture(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", bbox_inches="tight")
        return file.getvalue()


class Sheet:
    def __init__(self, given: Axes | None, dpi: int = 110) -> None:
        self._given, self._used = given, list[Axes]()
        self._notes: list[str] = []
        root = given and given.get_figure(root=True)
        self.figure: Figure = root or Picture((6.4, 5.2), dpi=dpi, layout="constrained")

    def axes(self, **properties: Any) -> Axes:
        self._used = [axes := self._given or self.figure.add_subplot()]
        axes.set(**properties)
        return axes

    def panels(self, count: int, columns: int, inches: tuple[float, float], title: str = "") -> list[Axes]:
        """Row by row. Those of one column share their x axis. `inches` is the size of a figure of its own."""
        rows = -(-count // columns)
        places = list(product(range(rows), range(columns)))[:count]
        if self._given:
            self._given.set_axis_off()
            self._given.set_title(title)
            size = (1 - _GAP * (columns > 1)) / columns, (1 - _GAP) / rows
            self._used = [self._given.inset_axes((c / columns, 1 - (r + 1) / rows, *size)) for r, c in places]
        else:
            self.figure.set_size_inches(inches)
            self.figure.suptitle(title)
            self._used = [self.figure.add_subplot(rows, columns, n + 1) for n in range(count)]
        for panel in self._used[:-1] if columns == 1 else ():
            panel.sharex(self._used[-1])
            panel.tick_params(labelbottom=False)
        return self._used

    def note(self, text: str) -> None:
        """Have the picture say how it abridges its data. `write_notes` puts that on it."""
        self._notes.append(text)

    def write_notes(self) -> None:
        """Write the notes below the last axes, once those are drawn."""
        if self._notes:
            axes = self._used[-1]
            axes.annotate(
                "; ".join(self._notes),
                (0.5, 0),
                (0, -4),
                xycoords=axes.xaxis.label,
                textcoords="offset points",
                horizontalalignment="center",
                verticalalignment="top",
                size="small",
                style="italic",
            )

    def colour_bar(self, colours: ScalarMappable, label: str, **options: Any) -> Colorbar:
        return self.figure.colorbar(colours, ax=self._given or self._used, label=label, **options)

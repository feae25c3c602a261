"""Show a result in a notebook, or as a figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from hybridvar.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALL = 50_000_000  # bytes


class Shown:
    """A result that has a `summary` inherits from Shown, so that a notebook displays it."""

    def __post_init__(self) -> None:
        """Read what the result's datasets still have in the input's files, which are about to be closed.

        Of a large dataset only the coordinates are read. The rest opens its file again when it is asked for.
        """
        for dataset in vars(self).values():
            if isinstance(dataset, xr.Dataset):
                for name in dataset.variables if dataset.nbytes < _SMALL else dataset.coords:
                    dataset.variables[name].load()

    def _image(self) -> str | None:
        """Return the picture that a notebook shows under the tables, as a PNG in base 64, if there is one."""
        return None

    def _repr_html_(self: Any) -> str:
        """Return the summary as HTML, with any picture."""
        from hybridvar.report.page import cell

        return cell(self.summary, self._image())


class Plottable(Shown):
    """A result that has an `increment` too inherits from Plottable, so that it can be plotted."""

    def plot(
        self: Any,
        variable: str | Sequence[str] | None = None,
        *,
        level: float | str | None = None,
        show: str | Sequence[str] | None = None,
        whole: bool = False,
    ) -> "Figure":
        """Return a Matplotlib figure of a variable's analysis and increment, with its reports, at a journal's width.

        `variable` is by default the first, and a pair such as ("u", "v") draws a wind. `level` is as in "500 hPa" or
        "100 m", and by default that of the largest increment. `show` chooses the panels, as in "analysis". The maps
        are framed on the reports, unless the `whole` grid is asked for.
        """
        from hybridvar.commands.results.plotting import figure_of

        increment = self.increment.isel(static_weight=-1, missing_dims="ignore", drop=True)
        analysed = self.summary.get("variables")
        default = analysed[0] if analysed else self.summary["observation"]["variable"]
        names = [variable] if isinstance(variable, str) else list(variable or [default])
        choices = [name for name in analysed or increment.data_vars if name in increment]
        for name in names:
            if name not in choices:
                raise InputError(f"'{name}' is not an analysed variable. {suggest(name, choices)}")
        analysis = getattr(self, "analysis", None)
        reports = getattr(self, "_reports", None)
        panels = [show] if isinstance(show, str) else show
        return figure_of(names, increment, analysis, reports, level=level, show=panels, whole=whole)

    def _image(self: Any) -> str | None:
        """Return the figure of the first variable, if there is one that is quick to draw."""
        from hybridvar.commands.results.plotting import is_raw_wrf
        from hybridvar.report.page import encoded, style

        if is_raw_wrf(self.increment):  # which must be converted as a whole, to read any one field
            return None
        try:
            figure = self.plot()
        except InputError:  # as for one observation of what is no field
            return None
        with style():
            return encoded(figure).png

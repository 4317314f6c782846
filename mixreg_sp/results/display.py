"""The results' summaries and plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..fitting import summaries
from ..report.summary import MixtureSummary, MixtureSummary2
from ..resampling.leave_one_out import LeaveOneOut
from .rows import Predictions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Display(Predictions):
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        labels: Any = None,
    ) -> MixtureSummary:
        """The fit's tables and notes.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, for the columns of the design, and for the summary.
        alpha : float
            One less the coverage of the intervals.
        labels : optional
            What `loo` takes, or what it has returned. Adds the leave-one-out CCP.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        loo = labels if labels is None or isinstance(labels, LeaveOneOut) else self.loo(labels)
        return MixtureSummary(
            summaries.contents(self._record, alpha, self.use_t, yname, loo), xname, title
        )

    def summary2(
        self,
        alpha: float = 0.05,
        float_format: str = "%.4g",
        *,
        yname: str | None = None,
        title: str | None = None,
    ) -> MixtureSummary2:
        """The summary with its tables as DataFrames.

        Parameters
        ----------
        alpha, yname, title
            As in `summary`.
        float_format : str
            How the estimates are printed.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        contents = summaries.contents(self._record, alpha, self.use_t, yname, None)
        return MixtureSummary2(contents, title, float_format)

    def plot_fit(self, x: str | None = None, ax: Axes | None = None) -> Figure:
        """The response against the covariate ``x``, coloured by posterior, with each line.

        Parameters
        ----------
        x : str, optional
            A numeric covariate, by default the first.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from ..fitting import figures

        return figures.fit(self._record, x, ax)

    def plot_density(self, ax: Axes | None = None) -> Figure:
        """The fitted error density against the normal.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from ..fitting import figures

        return figures.density(self._record, ax)

    def plot_residuals(self, ax: Axes | None = None) -> Figure:
        """Each row's standardised residual in its likeliest component, against its fitted value.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from ..fitting import figures

        return figures.residuals(self._record, ax)

    def plot_diagnostics(self, fig: Figure | None = None) -> Figure:
        """The residuals, the certainty of the classes, and a plot for each test of `diagnose`.

        Parameters
        ----------
        fig : Figure, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from ..fitting import figures

        return figures.diagnostics(self._record, fig)

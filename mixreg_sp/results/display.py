"""The results' summaries and plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..features.coef_table import coef_table
from ..features.leave_one_out import LeaveOneOut
from ..features.summary import MixtureSummary, MixtureSummary2
from ..report.names import Names, component_names
from ..report.paper_table import CoefTable
from .rows import RowTables

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Display(RowTables):
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        labels: Any = None,
        names: Names = None,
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
        names : list or dict of str, optional
            What to call the components, beside their numbers.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        called = None if names is None else component_names(names, self._design.options.k)
        loo = labels if labels is None or isinstance(labels, LeaveOneOut) else self.loo(labels)
        return MixtureSummary(self._record, yname, xname, title, alpha, loo, called, self.use_t)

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
        return MixtureSummary2(self._record, alpha, float_format, yname, title, self.use_t)

    def coef_table(
        self,
        names: Names = None,
        *,
        intervals: bool = False,
        alpha: float = 0.05,
        digits: int = 3,
        keep: str | Sequence[str] | None = None,
        drop: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        stars: bool | Sequence[float] = False,
    ) -> CoefTable:
        """The components side by side, as a table for a paper.

        Parameters
        ----------
        names : list or dict of str, optional
            What to call the components.
        intervals : bool
            Show confidence intervals in place of standard errors.
        alpha : float
            One less the coverage of the intervals.
        digits : int
            How many significant digits to show.
        keep, drop : str or list of str, optional
            The terms or columns to show, in this order, and those to leave out: each is a name
            or a regular expression. A category that is left out whole becomes one row of fixed
            effects, as by default does one of more than 20 columns.
        labels : dict, optional
            Other names for columns, for the variables in them, for the response, or for rows
            such as ``"Scale"``.
        stars : bool or list of float
            Mark p-values under 0.05, 0.01 and 0.001, or under these levels.

        Returns
        -------
        CoefTable
        """
        return coef_table(
            self._record, names, intervals, alpha, digits, keep, drop, labels, stars, self.use_t
        )

    def plot_fit(
        self,
        x: str | None = None,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        names: Names = None,
        alpha: float | None = 0.05,
        paths: bool = True,
        facet: bool = False,
        original_scale: bool | str = False,
    ) -> Figure:
        """The response against the covariate ``x``, coloured by posterior, with each line.

        Other covariates are held at their means or commonest levels, and each point keeps its
        distance from its likeliest line. A line spans only the rows that are assigned to it.

        Parameters
        ----------
        x : str, optional
            A covariate, by default the first numeric one. For a category, each component's mean
            is drawn at each level.
        ax : Axes, optional
            Where to draw, or with ``facet`` a list of k axes. By default, in a new figure.
        names : list or dict of str, optional
            What to call the components.
        alpha : float or None
            One less the coverage of the lines' pointwise bands. None draws no bands.
        paths : bool
            Where ``x`` varies within groups, join each group's points, for up to 300 groups.
        facet : bool
            A panel for each component, with the observed means beside its line. They weight each
            row by its posterior probability, and take a censored row at its limit.
        original_scale : bool or "median"
            As in `predict`.

        Returns
        -------
        Figure
        """
        from ..features.figures.fit import plot_fit

        return plot_fit(self._record, x, ax, names, alpha, paths, facet, original_scale, self.use_t)

    def plot_coefs(
        self,
        terms: str | Sequence[str] | None = None,
        ax: Axes | None = None,
        *,
        names: Names = None,
        alpha: float = 0.05,
    ) -> Figure:
        """The coefficients with their confidence intervals, by term and component.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms, or single columns of the design. By default, all terms of up to 20 columns.
        ax : Axes, optional
            Draw all terms here, on one scale. By default each has its own, in a new figure.
        names : list or dict of str, optional
            What to call the components.
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        Figure
        """
        from ..features.figures.coefs import plot_coefs

        return plot_coefs(self._record, terms, ax, names, alpha, self.use_t)

    def plot_density(
        self, ax: Axes | None = None, *, names: Names = None, which: str = "errors"
    ) -> Figure:
        """A fitted density against the normal.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.
        names : list or dict of str, optional
            What to call the components.
        which : {"errors", "intercepts"}
            That of the standardised errors, or of the random intercepts.

        Returns
        -------
        Figure
        """
        from ..features.figures.density import plot_density

        return plot_density(self._record, ax, names, which)

    def plot_residuals(self, ax: Axes | None = None, *, names: Names = None) -> Figure:
        """Each row's standardised residual in its likeliest component, against its fitted value.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.
        names : list or dict of str, optional
            What to call the components.

        Returns
        -------
        Figure
        """
        from ..features.figures.diagnostics import plot_residuals

        return plot_residuals(self._record, ax, names)

    def plot_diagnostics(self, fig: Figure | None = None, *, names: Names = None) -> Figure:
        """The residuals, the certainty of the classes, and a plot for each test of `diagnose`.

        Parameters
        ----------
        fig : Figure, optional
            Where to draw. By default, in a new figure.
        names : list or dict of str, optional
            What to call the components.

        Returns
        -------
        Figure
        """
        from ..features.figures.diagnostics import plot_diagnostics

        return plot_diagnostics(self._record, fig, names)

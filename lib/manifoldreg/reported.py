"""The methods by which a result gives its report."""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from manifoldreg.reports.summary import Summary


class Reported:
    """A result that `manifoldreg.reports` can put into words and figures."""

    report_name: ClassVar[str]

    def summary(self) -> "Summary":
        """Give the result in a sentence, followed by its numbers and any warnings.

        Returns
        -------
        str
            Its attributes ``answer``, ``table`` and ``warnings`` hold the three parts.

        Examples
        --------
        >>> print(mr.simulate_cohort(3).summary())
        Cohort of 3 subjects, 9 bands, 102 channels: none missing, and none flagged.
        """
        return self._report("text").summary(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _report(self, part: str) -> ModuleType:
        # Reports import the results, so a result finds its own by name, and only when asked.
        return import_module(f"manifoldreg.reports.{part}.{self.report_name}")


class Illustrated(Reported):
    """A result whose report also has figures and tables."""

    def figures(self) -> "dict[str, Figure]":
        """Draw every figure of the report.

        Returns
        -------
        dict of name to matplotlib Figure
            The main figure comes first. Each can be edited, and saved with its ``savefig``.

        Examples
        --------
        >>> figures = mr.simulate_cohort(3).figures()
        >>> figures["amplitudes"].savefig("amplitudes.pdf")
        """
        return import_module("manifoldreg.reports.display").figures(self)

    def save_html(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the whole report as one HTML file, which needs no network.

        Parameters
        ----------
        path : path
            The file to write.
        overwrite : bool
            Whether to replace a file that is not one of our reports, or that was edited since.

        Examples
        --------
        >>> mr.simulate_cohort(3).save_html("cohort.html")
        """
        display = import_module("manifoldreg.reports.display")
        display.save_html(self, Path(path).expanduser(), overwrite)

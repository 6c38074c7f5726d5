"""The functions of `manifoldreg.reports` that users reach through `plotting`."""

from manifoldreg.reports.display import (
    show_details,
    show_figure,
    show_methods,
    show_report,
    show_source_power,
)

__all__ = ["show_details", "show_figure", "show_methods", "show_report", "show_source_power"]

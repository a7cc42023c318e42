"""The results of a study as an HTML page and as a terminal summary."""

from eegjax.report.page import write_report
from eegjax.report.terminal import terminal_summary

__all__ = ["terminal_summary", "write_report"]

"""A report to hand over, as a web page and a workbook. It needs ``sklearn-sae[report]``."""

from ._build import report
from ._report import Report

__all__ = ["Report", "report"]

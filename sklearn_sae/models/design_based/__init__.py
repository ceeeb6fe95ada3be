"""Estimators whose only source of error is the draw of the sample."""

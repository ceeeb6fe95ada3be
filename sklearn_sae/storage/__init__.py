"""Save a fitted chain without its survey's records, and load it without running code."""

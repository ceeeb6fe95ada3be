"""Unit-level models of any outcome with any effects."""

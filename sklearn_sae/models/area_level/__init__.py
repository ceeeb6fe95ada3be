"""Models of one direct estimate per domain."""

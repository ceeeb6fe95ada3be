"""Warnings about input that is well formed but probably wrong."""

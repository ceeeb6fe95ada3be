"""Helpers that several families of models use."""

"""Warnings about inputs that are well formed, but contradict each other. ``base`` calls them."""

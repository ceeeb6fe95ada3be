"""Old import paths and old pickles. Nothing that new code uses."""

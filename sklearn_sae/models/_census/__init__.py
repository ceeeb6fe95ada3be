"""A census prepared for the models that must predict each of its units."""

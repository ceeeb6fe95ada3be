"""The nested-error model, y = x'b + u + e, for the models and transforms that rest on it."""

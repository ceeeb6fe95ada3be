"""The empirical best predictor of poverty and inequality, and its Monte Carlo."""

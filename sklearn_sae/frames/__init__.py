"""The population that estimates are wanted for."""

"""From the fit of a mixed model to a population: expected totals, and draws of the true ones."""

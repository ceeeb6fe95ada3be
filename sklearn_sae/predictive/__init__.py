"""From the fit of a mixed model to a population: its expected totals, and draws of the true ones."""

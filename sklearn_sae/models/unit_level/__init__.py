"""Models of the survey's units that estimate means and proportions."""

"""What travels between the steps of a chain: the survey, the rows, and their estimates."""

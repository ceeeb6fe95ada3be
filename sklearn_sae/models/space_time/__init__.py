"""Area-level models that borrow from neighbours or from earlier surveys."""

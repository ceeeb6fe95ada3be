"""Reading and checking what the user passes: tables, labels, features and options."""

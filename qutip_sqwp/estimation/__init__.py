"""What light and records tell of a parameter: Fisher information, and fits to records."""

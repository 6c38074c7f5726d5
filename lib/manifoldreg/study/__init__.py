"""What is run on a cohort and its table: a benchmark, predictions and patterns."""

"""The whole jobs that the run notebooks, and users in Python, call."""

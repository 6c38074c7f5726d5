"""For each kind of result: its `main` figure, and the figures and tables of its `details`.

The captions do not say where the data came from, as `display` puts that in front of each.
"""

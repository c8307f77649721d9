"""The likelihood, on two engines. ``likelihood.py`` has the equation."""

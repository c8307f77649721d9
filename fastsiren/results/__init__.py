"""A result, and the files, figures and report made from it."""

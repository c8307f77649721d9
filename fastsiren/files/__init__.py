"""Reading and writing the files that users bring. Knows nothing of the likelihood."""

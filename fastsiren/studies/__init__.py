"""Studies that simulate catalogues and analyse them."""

"""Drawing from a posterior: a search for its support, then emcee until it converges."""

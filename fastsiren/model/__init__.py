"""The parts of the model: cosmology, masses, reach and priors."""

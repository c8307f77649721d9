"""Mock catalogues: networks, mergers, their follow-up, and parameter estimation."""

"""The events: what is known of each, and how they are listed and stored."""

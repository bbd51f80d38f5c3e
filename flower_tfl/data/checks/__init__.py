"""A site's values held against the study: what is refused, and what brings a warning."""

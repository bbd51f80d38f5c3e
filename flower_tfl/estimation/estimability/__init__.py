"""Whether a site's data determine what it is asked for."""

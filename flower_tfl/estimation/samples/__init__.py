"""A site's rows with their bootstrap replicates, the cells that they fall in, and fits to them."""

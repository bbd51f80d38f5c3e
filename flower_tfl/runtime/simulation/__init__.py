"""A whole study on one machine, through the real strategy and ClientApp."""

"""A hub and its sites' nodes, across institutions."""

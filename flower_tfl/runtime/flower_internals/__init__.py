"""All that depends on Flower beyond its public API, and the processes in which Flower runs."""

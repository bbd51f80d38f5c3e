"""Ways to run a study: a simulation on one machine, and a hub with its sites' nodes."""

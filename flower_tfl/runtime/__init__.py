"""Ways to run Flower: in this process, on Ray, and deployed. All Flower internals are here."""

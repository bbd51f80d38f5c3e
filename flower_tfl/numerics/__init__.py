"""Families, bootstrap weights and the batched solver: arrays in, arrays out."""

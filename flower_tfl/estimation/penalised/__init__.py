"""Penalised adjustment: ridge models that every site can fit, and how much they are worth."""

"""The private exchange: its guarantee, its ledger and its messages."""

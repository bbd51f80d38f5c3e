"""What is made of the estimates: effects, diagnostics and notices. Data only, and no prose.

`gathering.py` fills the `records.py` of a result, from `effects.py` and `diagnostics.py`. The three
files of warnings raise the notices that `protocol/catalogue.toml` declares.
"""

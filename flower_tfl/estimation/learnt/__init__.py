"""Learnt adjustment: π and ĝ out of fold, as blends of the ridge models and boosted trees."""

"""Files and data frames turned into a checked table."""

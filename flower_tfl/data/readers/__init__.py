"""Files and data frames of every format, as raw cells and then as numbers."""

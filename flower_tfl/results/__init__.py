"""The Result: its tables, summary, plots and report."""

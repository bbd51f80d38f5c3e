"""All that a privacy officer must read. docs/architecture.md gives the order."""

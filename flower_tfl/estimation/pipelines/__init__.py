"""What a source sends, and what the target makes of it."""

"""What a source sends of its uncertainty, and what the target makes of that."""

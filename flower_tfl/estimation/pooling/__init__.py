"""fed_adaptive, which borrows from the sources as far as the sites agree."""

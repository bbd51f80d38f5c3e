"""What is made of the estimates: effects, diagnostics and notices. Data only, and no prose."""

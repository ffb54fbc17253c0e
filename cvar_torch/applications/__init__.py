"""Ready-made problems from finance, energy and insurance."""

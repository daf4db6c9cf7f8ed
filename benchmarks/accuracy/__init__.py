"""How often the answers are right, on cases whose truth is known."""

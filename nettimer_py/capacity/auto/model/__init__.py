"""The one fitted step: a network that ranks the candidates, and how to read its outputs."""

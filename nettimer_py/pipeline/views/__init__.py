"""The questions that an analysis answers. Each view takes a source and gives a result."""

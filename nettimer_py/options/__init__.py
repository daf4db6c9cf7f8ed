"""What the user asks for, checked once. All of it is light enough for `--help` to import."""

"""What each host's own line saw: its packet pairs, counted by rate over all its peers."""

"""Work that spans several processes."""

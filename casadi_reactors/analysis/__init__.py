"""What a plant does: its runs, its steady states and its structure."""

"""Where steady states appear, vanish and change their stability as parameters move."""

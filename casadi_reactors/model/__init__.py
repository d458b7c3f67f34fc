"""What a plant is: variables, equations, signals, and the ways to combine them. Nothing here solves."""

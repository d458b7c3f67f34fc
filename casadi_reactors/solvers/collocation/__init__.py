"""A motion as the unknowns of a nonlinear program: its mesh, its equations and its check."""

"""Following a plant in time: SUNDIALS for runs, and one-step methods for the short rows of a log."""

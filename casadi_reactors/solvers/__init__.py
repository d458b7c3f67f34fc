"""The only code that calls a numerical solver. It scales, silences, checks and raises."""

"""Which outputs the inputs can steer, and what is left uncontrolled."""

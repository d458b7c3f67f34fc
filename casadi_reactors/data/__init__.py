"""Tables and units at the edges. Nothing here knows a plant."""

"""The routes, which only translate between the wire and the plants."""

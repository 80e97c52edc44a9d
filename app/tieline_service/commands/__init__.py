"""One module per command, each with `register(app)`.

Every module here is imported for `tieline --help`, so heavy imports belong inside the command.
"""

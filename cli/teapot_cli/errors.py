class TeapotError(Exception):
    """Something that the user can put right. The command line prints the message, without a traceback."""

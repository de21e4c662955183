"""What can stop a run."""

import httpx
import psutil

from teapot_loadtest.keycloak import KeycloakError
from teapot_loadtest.signin import SignInError


class BenchError(Exception):
    """A run cannot go on, or saved results cannot be read. The message is for the user."""


STOPPERS = (BenchError, SignInError, KeycloakError, httpx.HTTPError, psutil.Error, OSError)
"""Trouble with the system or the machine: told in a line, not with a traceback."""

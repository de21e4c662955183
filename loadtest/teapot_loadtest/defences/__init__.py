"""Teapot's self-test: bad requests to its own running configurations. docs/defences.md explains the results."""

from teapot_loadtest.defences.runner import run
from teapot_loadtest.defences.target import Client, Target, Trade

__all__ = ["Client", "Target", "Trade", "run"]

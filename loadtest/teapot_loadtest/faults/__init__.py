"""Breaks a running system in one way after another, under load, and counts the promises that it breaks in turn."""

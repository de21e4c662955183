"""The milk service: one jug."""

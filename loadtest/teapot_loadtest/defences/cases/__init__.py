"""The cases, one group to a module. A case that yields no attempt does not apply to that configuration."""

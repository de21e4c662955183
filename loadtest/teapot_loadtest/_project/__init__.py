"""The security tests of somebody's own services. docs/own-services.md explains the results."""

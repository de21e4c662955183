"""The Keycloak realm as YAML files, and `python -m teapot_identity.realm`, which applies them."""

"""What writes the manual's generated parts (`make generate`) and builds its site (`make docs`)."""

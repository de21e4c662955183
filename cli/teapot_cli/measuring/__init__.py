"""Sets the system up for the tools in `teapot_loadtest`, which know it only by addresses and process ids."""

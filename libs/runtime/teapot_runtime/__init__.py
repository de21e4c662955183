"""What every process needs. Import by module, so that each process loads only what it uses."""

__version__ = "0.3.0"

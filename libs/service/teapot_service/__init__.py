"""What every Teapot service needs. Import by module, so that each process loads only what it uses."""

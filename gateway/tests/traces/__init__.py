"""Other people's software for the tests of traces. Each of the two lists is installed in an environment of its own."""

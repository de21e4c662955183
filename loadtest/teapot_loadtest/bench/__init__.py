"""Measures configurations side by side. Nothing here imports Locust: it runs in a process of its own."""

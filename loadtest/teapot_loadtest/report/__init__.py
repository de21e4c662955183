"""Turns results into a report: one HTML file, a Markdown table and a plot."""

"""The tea service: the shelf, cups, and shared recipe books."""

"""The closure for one server (chapter 5). Read ``paper.py`` first."""

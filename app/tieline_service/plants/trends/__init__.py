"""Trends: the minimum, mean and maximum of settled values over long spans, from stored roll-ups.

settled records -> cells (cells.py) -> in memory (recent.py) -> pages of each level (stored.py)
"""

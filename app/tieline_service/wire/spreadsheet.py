"""Keeps text in CSV from being run by the spreadsheet that opens it."""


def as_text(cell: str) -> str:
    """A cell that would be taken for a formula gets a leading apostrophe."""
    hidden = cell.lstrip(" ").startswith(("\t", "\r", "\n"))
    return f"'{cell}" if hidden or cell.lstrip().startswith(("=", "+", "-", "@")) else cell

"""Users' text on its way into another program."""


def cell(text: str) -> str:
    """`text` for a CSV field that a spreadsheet will show, and never run as a formula. Quoting is left to `csv`."""
    text = "".join(character if character.isprintable() else " " for character in text)
    try:
        float(text)
    except ValueError:
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return text  # such as -5, which is no formula

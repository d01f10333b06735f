"""Python's complaints, reworded for users who typed a flag or a TOML key."""

import re


def reworded(message: str, typed: object = None) -> str:
    """`message` with no advice on SI floats. If text was `typed`, it stands for the value."""
    message = re.sub(r"; give (a plain number|it in \w+($|,)).*", "; change it", message)
    if isinstance(typed, str):
        message = re.sub(r"^(\w+ is )[^,]+(?=, but)", lambda m: f"{m[1]}{typed!r}", message)
    return message.replace("give (x, y, z)", "give [x, y, z]")

"""Turns the bytes of a user's file into text."""

import re


class NotTextError(ValueError):
    """The content is in none of the encodings that were allowed."""

    def __init__(self, content: bytes) -> None:
        self.line = re.split("[\0\ufffd]", content.decode(errors="replace"), maxsplit=1)[0].count("\n") + 1


def decoded(content: bytes, code_page: str | None = None) -> tuple[str, str]:
    """The text, and Python's name for its encoding. `code_page` applies only to what is not Unicode."""
    from charset_normalizer import from_bytes  # It is slow to import, and most processes read no such file.

    # A table has too few words to be judged by: given samples, the library takes short files for other code pages,
    # even valid UTF-8, and sites would spell Köln differently. Given none, it goes by the byte order mark, then tries
    # UTF-8, and then the code page.
    encodings = ["utf_16", "utf_32", *([code_page.replace(" ", "-")] if code_page else [])]
    encodings += [] if b"\0" in content[:4] else ["utf_8"]
    match = from_bytes(content, steps=1, chunk_size=0, cp_isolation=encodings, preemptive_behaviour=False).best()
    # Zero bytes begin no text. They come of a binary file, or of UTF-16 without its mark.
    if match is None or "\0" in str(match)[:4]:
        raise NotTextError(content)
    return str(match), match.encoding

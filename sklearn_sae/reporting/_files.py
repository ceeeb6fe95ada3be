"""Write a file so that nobody ever finds half of it."""

import os
import shutil
from io import TextIOBase
from pathlib import Path
from typing import Any
from uuid import uuid4


def write(target: Any, content: bytes, is_text: bool = False) -> None:
    """To an open file, or to a path. If that fails, an earlier file there stays as it was."""
    if hasattr(target, "write"):
        takes_text = isinstance(target, TextIOBase) or hasattr(target, "encoding")
        if takes_text and not is_text:
            raise TypeError("A workbook is not text. Open the file with mode 'wb', or use BytesIO.")
        target.write(content.decode() if takes_text else content)
        return
    path = Path(target).expanduser()
    is_ordinary = not path.exists() or (path.is_file() and os.access(path, os.W_OK))
    # A pipe cannot be replaced, nor can a file in a closed folder. Errors then name the path.
    if not is_ordinary or not os.access(path.resolve().parent, os.W_OK):
        path.write_bytes(content)
        return
    path = path.resolve()  # a link stays a link
    draft = path.with_name(f".{uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)

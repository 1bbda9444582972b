"""Bytes to text, whichever program saved them."""

import codecs

from charset_normalizer import from_bytes

from fracdolfinx._errors import InputError

_TAKEN = ["utf_8", "utf_16", "utf_32", "cp1252"]
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)  # these overrule the user


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text, without byte-order marks, and with its line endings changed to LF.

    Raises:
        InputError: It is not in ``encoding``; or, without one, in Unicode or Windows-1252.
    """
    text: object
    if encoding is None or data.startswith(_MARKS):
        # The first encoding that is valid holds. The library is given no sample to judge by, as it
        # takes a heading such as "µS/cm" for garble, and "encoding = ..." in a case for its own.
        text = from_bytes(
            data, steps=1, chunk_size=0, cp_isolation=_TAKEN, preemptive_behaviour=False
        ).best()
    else:
        try:
            text = data.decode(encoding)
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}; an example is 'cp1250'") from None
        except UnicodeError:
            raise InputError(f"the file is not valid {encoding} text; check encoding") from None
    # Loggers pad their last block with zeros, and DOS programs end a file with Ctrl-Z.
    plain = str(text).replace("\ufeff", "").rstrip("\0\x1a")
    if text is None or "\0" in plain:
        raise InputError(
            "the file is binary, or in an encoding that it does not show; save it as UTF-8, or for "
            'a table state encoding, such as "cp1250" or "utf-16-le"'
        )
    return plain.replace("\r\n", "\n").replace("\r", "\n")

"""The errors that jaxpc raises. All are `ValueError`s."""


class StructureError(ValueError):
    """A circuit, vtree or labelling lacks a property that the operation needs."""


class TooLargeError(ValueError):
    """The result would pass a size limit. The message names the size and the way out."""


class FormatError(ValueError):
    """A file or a text is not in the format that it should be in."""

"""Refusals of a log file that already point to a line, or to the option that settles them."""

from qaoi_gym.support.errors import InputError


class ReadError(InputError):
    """A log cannot be read. The two flags tell what advice is still to be added to the message.

    Attributes:
        names_line: The message gives the line that is at fault.
        line: That line's number, if it is one of a text.
        names_option: The message gives the option that settles it, or the user's option that is at fault.
    """

    def __init__(
        self, message: str, *, names_line: bool = False, names_option: bool = False, line: int | None = None
    ) -> None:
        super().__init__(message)
        self.names_line = names_line or line is not None
        self.line = line
        self.names_option = names_option

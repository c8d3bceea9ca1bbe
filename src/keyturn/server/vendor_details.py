"""What the approval page says of the vendor who runs this control plane."""

import re
from dataclasses import dataclass

from keyturn.errors import BadInput
from keyturn.text import visible

_NAME_CHARACTERS = 60
_SOURCE_CHARACTERS = 500
# No user or password, since all who have a link can read it, and nothing that needs an escape.
_HOST_AND_PATH = r"[\w.-]+(:[0-9]+)?/[\w.~%+/@#=-]+"
_SOURCE = re.compile(
    rf"(git\+https://|git\+ssh://(git@)?){_HOST_AND_PATH}"
    rf"|https://{_HOST_AND_PATH}\.(whl|tar\.gz)(#sha256=[0-9a-f]{{64}})?",
    re.ASCII,
)


@dataclass(frozen=True)
class VendorDetails:
    """The vendor's name, and where their customers get `keyturn`. Raises BadInput."""

    name: str | None = None
    cli_source: str | None = None

    def __post_init__(self) -> None:
        name = self.name
        if name and (len(name) > _NAME_CHARACTERS or name.isspace() or visible(name) != name):
            raise BadInput(
                f"--vendor-name must be at most {_NAME_CHARACTERS} characters that can be seen. "
                "Give the name by which customers know you."
            )
        source = self.cli_source
        if source and (len(source) > _SOURCE_CHARACTERS or not _SOURCE.fullmatch(source)):
            raise BadInput(
                "--cli-source must be like https://HOST/FILE.whl or git+https://HOST/REPOSITORY@TAG"
                f", in at most {_SOURCE_CHARACTERS} characters. Leave out any password or query, "
                "since every customer sees it."
            )

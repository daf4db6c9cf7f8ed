"""The names that a report shows: the real ones made printable, or anonymous ones."""

from nettimer_py.report.cells import Row, flow_name
from nettimer_py.report.page.provenance import InputFile
from nettimer_py.report.plain import printable


class Names:
    """Anonymous hosts are numbered as they are first shown, which tells nothing of an address."""

    def __init__(self, files: list[InputFile], anonymize: bool) -> None:
        self.anonymous, self._files = anonymize, files
        self._hosts: dict[str, str] = {}

    def host(self, address: str) -> str:
        if not self.anonymous:
            return address
        return self._hosts.setdefault(address, f"host-{len(self._hosts) + 1}")

    def flow(self, row: Row) -> str:
        name = flow_name(row | {"src": self.host(row["src"]), "dst": self.host(row["dst"])})
        return name.replace(" > ", " → ")

    def file(self, file: InputFile) -> str:
        """A file's name often holds an address."""
        return f"input {self._files.index(file) + 1}" if self.anonymous else printable(file.name)

    def message(self, text: str) -> str:
        for file in sorted(self._files, key=lambda file: -len(file.path)):
            text = text.replace(file.path, self.file(file))
        return printable(text)
